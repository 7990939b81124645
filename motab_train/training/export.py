"""The student as a Hugging Face model."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace
from safetensors import SafetensorError
from transformers import GenerationConfig

from motab_train.base.files import atomic
from motab_train.chat import ChatModel
from motab_train.reporting.metrics import Row
from motab_train.reporting.model_card import model_card
from motab_train.run.preflight import Setup
from motab_train.training.checkpoints import as_os_error
from motab_train.training.trainer import Trainer


def export_student(trainer: Trainer, chat: ChatModel, folder: Path) -> None:
    world, model, sampling = trainer.world, trainer.model.lm, trainer.recipe.student
    weights = {name: t.cpu() for name, t in trainer.weights(with_tied=False) if world.is_main}

    sampled = {"do_sample": True, "temperature": sampling.temperature, "top_p": sampling.top_p}

    def write() -> None:
        # Made afresh: the base model's may hold settings that the student never sampled with.
        model.generation_config = GenerationConfig(
            bos_token_id=chat.tokenizer.bos_token_id,
            eos_token_id=list(dict.fromkeys([chat.end_of_turn, *chat.stop_ids])),
            pad_token_id=chat.end_of_turn if (pad := chat.tokenizer.pad_token_id) is None else pad,
            **(sampled if sampling.temperature > 0 else {}),
        )
        with atomic(folder) as partial:
            try:
                model.save_pretrained(partial, state_dict=weights)
            except SafetensorError as error:
                raise as_os_error(error, folder) from None
            chat.tokenizer.save_pretrained(partial)

    world.on_main(write)


def publish_final(setup: Setup, rows: Sequence[Row]) -> None:
    run, rounds, info = setup.run, setup.recipe.rounds, setup.run.info()
    assert info is not None
    with atomic(run.path / "final") as partial:
        shutil.copytree(run.student(rounds), partial)
        (partial / "README.md").write_text(model_card(setup.written, rows), encoding="utf-8")
    run.write_info(replace(info, finished_rounds=rounds))
