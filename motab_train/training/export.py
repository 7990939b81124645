"""The student as a Hugging Face model."""

from pathlib import Path

from safetensors import SafetensorError
from transformers import GenerationConfig

from motab_train.base.files import atomic
from motab_train.chat import ChatModel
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
