"""`opd` with `reverse_kl` against TRL's DistillationTrainer, on the SmolLM2 pair.

Each takes three updates on 16 rollouts, sampled at temperature 1. Start-up is left out.

usage: python -m benchmarks.on_policy QUESTIONS [ROLLOUT_TOKENS ...]
"""

import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import motab_train
from benchmarks.harness import in_fresh_process

STUDENT, TEACHER = (f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("135M", "360M"))
UPDATES, ROLLOUTS, RATE = 3, 16, 1e-5
ROLLOUTS_A_PASS = 4


def ours(path: str, tokens: int) -> tuple[dict[str, float], int]:
    """Seconds by part, and the tokens that the student wrote. `trl` gives the same."""
    keys = {
        "method": "opd",
        "student": {"model": STUDENT, "temperature": 1, "top_p": 1, "kv_cache_gib": 0.5},
        "teacher": {"model": TEACHER, "kv_cache_gib": 0.75},
        "data": {"path": path, "limit": UPDATES * ROLLOUTS},
        "max_length": 512,
        "synthesis.samples_per_question": 1,
        "opd": {"rollout_questions": ROLLOUTS, "max_rollout_tokens": tokens},
        "train": {"epochs": 1, "learning_rate": RATE, "gradient_checkpointing": False},
        "wandb.mode": "disabled",
    }
    with tempfile.TemporaryDirectory() as folder:
        recipe = Path(folder, "recipe.yaml")
        recipe.write_text(json.dumps(keys | {"output_dir": f"{folder}/run"}))
        run = motab_train.train(recipe, {})
        steps = [row["train/seconds"] for row in run.metrics if "train/seconds" in row]
        assert len(steps) == UPDATES
        phase = {
            name: run.by_round(f"time/{name}")[1] for name in ("synthesis", "training", "sync")
        }
        written = run.by_round("synthesis/student_generated_tokens")[1]
    parts = {
        "rollouts and the teacher": phase["synthesis"],
        "optimiser steps": sum(steps),
        "checks and checkpoints": phase["training"] - sum(steps),
        "weights to the engine": phase["sync"],
    }
    return parts, int(written)


def trl(path: str, tokens: int) -> tuple[dict[str, float], int]:
    import torch
    from datasets import Dataset
    from trl import DistillationConfig, DistillationTrainer

    from motab_train.config.settings import DataSettings
    from motab_train.data import load_questions

    questions = load_questions(DataSettings(path=path, limit=UPDATES * ROLLOUTS))
    rows = [{"prompt": [{"role": "user", "content": q.question}]} for q in questions]
    cuda = torch.cuda.is_available()
    loading = {"dtype": "bfloat16" if cuda else "float32"}
    spent: Counter[str] = Counter()

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keys: Any) -> Any:
            started = time.perf_counter()
            result = function(*args, **keys)
            spent[name] += time.perf_counter() - started
            return result

        return call

    with tempfile.TemporaryDirectory() as folder:
        config = DistillationConfig(
            folder,
            beta=1.0,  # the reverse KL
            max_steps=UPDATES,
            per_device_train_batch_size=ROLLOUTS_A_PASS,
            gradient_accumulation_steps=ROLLOUTS // ROLLOUTS_A_PASS,
            max_completion_length=tokens,
            learning_rate=RATE,
            gradient_checkpointing=False,
            model_init_kwargs=loading,
            teacher_model_init_kwargs=loading,
            use_cpu=not cuda,
            bf16=cuda,
            shuffle_dataset=False,
            save_strategy="no",
            logging_steps=1,
            report_to="none",
        )
        trainer = DistillationTrainer(STUDENT, TEACHER, config, Dataset.from_list(rows))
        trainer._generate = timed("rollouts", trainer._generate)
        [teacher] = trainer.teacher_models.values()
        trunk = teacher.base_model
        trunk.forward = timed("the teacher", trunk.forward)
        timed("all", trainer.train)()
    rest = spent.pop("all") - sum(spent.values())
    lengths = [row.get("completions/mean_length", 0) for row in trainer.state.log_history]
    return {**spent, "optimiser steps": rest}, round(ROLLOUTS * sum(lengths))


def _show(name: str, parts: dict[str, float], written: int) -> float:
    detail = ", ".join(f"{part} {seconds:.0f}" for part, seconds in parts.items())
    total = sum(parts.values())
    print(f"  {name}: {total:.0f} s for {written:,} tokens ({detail})", flush=True)
    return total


if __name__ == "__main__":
    for limit in map(int, sys.argv[2:] or (48, 256)):
        print(f"Rollouts of up to {limit} tokens")
        own = _show("ours", *ours(sys.argv[1], limit))
        theirs = _show("TRL", *in_fresh_process(trl, sys.argv[1], limit))
        print(f"  we are {theirs / own:.2f}x as fast")
