"""Training against TRL's SFTTrainer, on the same samples and optimiser steps.

TRL runs in several settings. Those whose first loss is ours are correct, and the fastest counts.
usage: python -m benchmarks.training [CASE ...]
"""

import random
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import DISTILGPT2, in_fresh_process, tiny_qwen

CASES = {"distilgpt2": (1024, 2), "tiny-8k": (8192, 4)}  # max_length, and packs a step
TIMED_STEPS = 2
PROMPT_SHARE = 0.1
TRL_SETTINGS = {
    "packed": {"packing": True, "per_device_train_batch_size": 1},
    "one sample at a time": {"packing": False, "per_device_train_batch_size": 1},
}


def _samples(length: int, packs: int) -> list[list[int]]:
    """Long-tailed samples that fill `packs` packs. Every step trains on all of them."""
    draw = random.Random(0)
    shortest = length // 32
    samples = []
    for _ in range(packs):
        free = length
        while free > shortest:
            drawn = int(draw.lognormvariate(0, 0.8) * length / 6)
            size = min(free, max(shortest, drawn))
            samples.append(draw.choices(range(300), k=size))
            free -= size
    return samples


def _prompt_length(ids: list[int]) -> int:
    return int(PROMPT_SHARE * len(ids))


def ours(model: str, length: int, packs: int, folder: str) -> list[float]:
    """The first step's loss, and the seconds that the timed steps take. `trl` gives the same."""
    import msgspec

    from motab_train.engines.environment import set_rank_environment

    set_rank_environment()
    from motab_train.config.recipe import from_overrides
    from motab_train.distributed.world import World
    from motab_train.store.trajectory import Trajectory
    from motab_train.training.packing import best_fit
    from motab_train.training.samples import SampleFile
    from motab_train.training.trainer import Trainer

    blank = dict.fromkeys(("id", "question_id", "method", "question", "text", "teacher_prompt"), "")
    records = [
        Trajectory(
            **blank,
            round=1,
            token_ids=ids,
            prompt_length=_prompt_length(ids),
            loss_spans=[(_prompt_length(ids), len(ids))],
            steps=[],
            finished=True,
        )
        for ids in _samples(length, packs)
    ]
    path = Path(folder, "samples.jsonl")
    path.write_bytes(msgspec.json.Encoder().encode_lines(records))
    settings = [f"max_length={length}", "train.gradient_checkpointing=true"]
    recipe = from_overrides([f"student.model={model}", *settings])
    world = World()
    trainer = Trainer(recipe, "bfloat16" if world.cuda else "float32", world)
    samples = SampleFile(path, length)
    step = best_fit(samples.lengths, length)
    first = trainer.step(samples, step, 5e-5)
    started = time.perf_counter()
    for _ in range(TIMED_STEPS):
        trainer.step(samples, step, 5e-5)
    return [first["train/loss"], time.perf_counter() - started]


def trl(
    model: str, length: int, packs: int, folder: str, options: dict[str, object]
) -> list[float]:
    import torch
    from datasets import Dataset
    from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback
    from trl import SFTConfig, SFTTrainer
    from trl.trainer.utils import disable_dropout_in_model

    ends = []

    class Clock(TrainerCallback):
        def on_step_end(self, *args: object, **kwargs: object) -> None:
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            ends.append(time.perf_counter())

    rows = []
    for ids in _samples(length, packs):
        prompt = _prompt_length(ids)
        rows.append({"input_ids": ids, "labels": [-100] * prompt + ids[prompt:]})
    network = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    disable_dropout_in_model(network)  # as we do, and it is faster
    config = SFTConfig(
        output_dir=folder,
        max_length=length,
        max_steps=1 + TIMED_STEPS,
        gradient_accumulation_steps=len(rows),  # so that a step is an epoch
        gradient_checkpointing=True,
        bf16=torch.cuda.is_available(),
        use_cpu=not torch.cuda.is_available(),
        logging_steps=1,
        save_strategy="no",
        report_to=[],
        **options,
    )
    tokenizer = AutoTokenizer.from_pretrained(model)
    trainer = SFTTrainer(
        network, config, train_dataset=Dataset.from_list(rows), processing_class=tokenizer
    )
    trainer.add_callback(Clock())
    trainer.train()
    return [trainer.state.log_history[0]["loss"], ends[-1] - ends[0]]


def measure(case: str, folder: Path) -> None:
    length, packs = CASES[case]
    model = DISTILGPT2 if case == "distilgpt2" else tiny_qwen(folder / "model", 3, 128)
    tokens = TIMED_STEPS * sum(map(len, _samples(length, packs)))
    job = (model, length, packs, str(folder))
    loss, seconds = in_fresh_process(ours, *job)
    print(f"{case}: {tokens / seconds:,.0f} tokens/s, first loss {loss:.4f}", flush=True)
    for name, options in TRL_SETTINGS.items():
        their_loss, theirs = in_fresh_process(trl, *job, options)
        verdict = "" if abs(their_loss - loss) < 2e-3 * loss else f", WRONG loss {their_loss:.4f}"
        print(
            f"  TRL, {name}: {tokens / theirs:,.0f} tokens/s{verdict}; we are "
            f"{theirs / seconds:.2f}x as fast",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            measure(name, Path(scratch))
