"""Soft targets against cross-entropy, and a rank's memory when packs are split.

usage: python -m benchmarks.losses [time] [memory] [split]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import torch

from benchmarks.harness import in_fresh_process
from motab_train.config.recipe import from_overrides
from motab_train.distributed.world import World
from motab_train.store.targets import Targets, write_targets
from motab_train.store.trajectory import Trajectory
from motab_train.training import loss
from motab_train.training.divergences import load_loss
from motab_train.training.samples import Batch, SampleFile

QWEN, SMOL = 151_936, 49_152  # sizes of vocabularies
TOP_K = 20
SAMPLE = 1024  # tokens


def _samples(tokens: int, vocabulary: int) -> tuple[list[Trajectory], list[Targets]]:
    draw = np.random.default_rng(0)
    blank = dict.fromkeys(("question_id", "method", "question", "text", "teacher_prompt"), "")
    fields = dict(round=1, prompt_length=1, loss_spans=[(1, SAMPLE)], steps=[], finished=True)
    samples, targets = [], []
    for number in range(tokens // SAMPLE):
        ids = draw.integers(vocabulary, size=SAMPLE)
        samples.append(Trajectory(id=str(number), token_ids=ids.tolist(), **blank, **fields))
        top = ((ids[:, None] + np.arange(TOP_K)) % vocabulary).astype(np.int32)
        logprobs = np.tile(-1 - np.arange(TOP_K, dtype=np.float32), (SAMPLE, 1))
        targets.append(Targets(np.ones(SAMPLE, bool), top, logprobs))
    return samples, targets


def loss_time() -> None:
    """SmolLM2-135M's output layer alone, so the ratio of a whole step is nearer to 1."""
    samples, targets = _samples(SAMPLE, SMOL)
    batch = Batch.of_samples(samples, torch.device("cpu"), targets)
    layer = torch.nn.Linear(576, SMOL, bias=False)
    hidden = torch.randn(len(batch.rows), 576, requires_grad=True)

    def seconds(loss_function: Callable[..., torch.Tensor]) -> float:
        started = time.process_time()
        loss_function(layer, hidden, batch).backward()
        return time.process_time() - started

    seconds(loss.cross_entropy)
    for kind in ("forward_kl", "reverse_kl", "jsd"):
        soft = partial(loss.soft_loss, divergence=load_loss(kind))
        ratio = statistics.median(seconds(soft) / seconds(loss.cross_entropy) for _ in range(3))
        print(f"{kind} at {SMOL:,} columns: {ratio:.2f}x the time of cross-entropy", flush=True)


def _resident(key: str) -> int:
    status = Path("/proc/self/status").read_text()
    kibibytes = status.split(f"{key}:")[1].split()[0]
    return 1024 * int(kibibytes)


def step_memory(folder: str, tokens: int, shape: list[int], *overrides: str) -> int:
    """The most bytes that one pack's optimiser step adds, on any rank."""
    from transformers import Qwen3Config, Qwen3ForCausalLM

    from motab_train.training.trainer import Trainer

    vocabulary, layers, width = shape
    world = World()
    path = Path(folder, "trajectories.jsonl")

    def write() -> None:
        config = Qwen3Config(
            vocab_size=vocabulary,
            num_hidden_layers=layers,
            hidden_size=width,
            intermediate_size=4 * width,
            head_dim=32,
            num_attention_heads=width // 32,
            num_key_value_heads=max(1, width // 128),
        )
        Qwen3ForCausalLM(config).save_pretrained(folder)
        samples, targets = _samples(tokens, vocabulary)
        path.write_bytes(msgspec.json.Encoder().encode_lines(samples))
        for sample, own in zip(samples, targets, strict=True):
            write_targets(path, "own", sample, own)

    world.on_main(write)
    recipe = from_overrides([f"student.model={folder}", f"max_length={tokens}", *overrides])
    with closing(Trainer(recipe, "bfloat16" if world.cuda else "float32", world)) as trainer:
        trainer.rehearse([1, 2, 3])
        if world.cuda:
            torch.cuda.reset_peak_memory_stats()
        Path("/proc/self/clear_refs").write_text("5")  # resets the process's peak
        before = torch.cuda.memory_allocated() if world.cuda else _resident("VmRSS")
        trainer.step(SampleFile(path, tokens), [list(range(tokens // SAMPLE))], 1e-5)
        peak = torch.cuda.max_memory_allocated() if world.cuda else _resident("VmHWM")
    return max(world.gather(peak - before))


def soft_memory(folder: str) -> None:
    hard, soft = (
        in_fresh_process(step_memory, folder, 32_768, [QWEN, 1, 32], f"loss.kind={kind}")
        for kind in ("cross_entropy", "jsd")
    )
    print(
        f"32,768 tokens at {QWEN:,} columns: a step adds {hard >> 20} MiB with cross-entropy and "
        f"{soft >> 20} MiB with jsd ({soft / hard:.2f}x)"
    )


def split_memory(folder: str) -> None:
    """Runs on each of four ranks."""
    settings = [f"train.sequence_parallel={size}" for size in (1, 2, 4)]
    peaks = [step_memory(folder, 8192, [256, 4, 256], setting) for setting in settings]
    if os.environ["RANK"] != "0":
        return
    for setting, peak in zip(settings, peaks, strict=True):
        print(f"{setting}: a step adds {peak >> 20} MiB ({peak / peaks[0]:.2f}x)", flush=True)


if __name__ == "__main__":
    from motab_train.engines.environment import set_rank_environment

    set_rank_environment()
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that a freed tensor leaves the process
    if "RANK" in os.environ:
        split_memory(sys.argv[1])
        os._exit(0)
    with tempfile.TemporaryDirectory() as scratch:
        launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=4"]
        launch += ["--master-addr=127.0.0.1", "-m", "benchmarks.losses", scratch]
        parts = {
            "time": loss_time,
            "memory": partial(soft_memory, scratch),
            "split": partial(subprocess.run, launch, check=True),
        }
        for name in sys.argv[1:] or parts:
            parts[name]()
