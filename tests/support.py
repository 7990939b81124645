"""Tiny models, real engines in this process, and the command line in others."""

import asyncio
import contextlib
import datetime
import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from motab_train.engines.backend import EngineSpec
from motab_train.grading.grader import Grader
from motab_train.methods import find_method
from motab_train.store.trajectory import parse_trajectory

ROOT = Path(__file__).parents[1]
LAUNCH = [sys.executable, "-m", "accelerate.commands.launch"]
# A toy run of a few seconds, with greedy decoding.
_SMALL = [
    *("--recipe", "toy", "data.limit=40", "eval.limit=20", "train.epochs=2"),
    *("train.global_batch_size=5", "train.micro_batch_size=2", "train.learning_rate=1e-3"),
    *("student.temperature=0", "teacher.temperature=0", "wandb.mode=disabled"),
    *("synthesis.max_in_flight=8", "train.save_steps=3"),
]


def not_overridden(arguments, overrides):
    keys = tuple(override.partition("=")[0] + "=" for override in overrides)
    return [argument for argument in arguments if not argument.startswith(keys)]


def small(folder, *overrides):
    """The arguments of that run, with some of its keys replaced."""
    return [*not_overridden(_SMALL, overrides), f"output_dir={folder}", *overrides]


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def program(ranks=1, module="motab_train"):
    if ranks == 1:
        return [sys.executable, "-m", module]
    return [*LAUNCH, "--config_file", str(ROOT / "accelerate_configs/cpu_2.yaml"), "-m", module]


def environment(**extra):
    path = os.pathsep.join([str(ROOT), str(ROOT / "kernels"), str(ROOT / "tests")])
    return {**os.environ, "PYTHONPATH": path, **extra}


def run(*args, ranks=1, status=0, module="motab_train", cwd=None, **env):
    done = subprocess.run(
        [*program(ranks, module), *map(str, args)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        stdin=subprocess.DEVNULL,
        text=True,
        timeout=900,
        cwd=cwd,
        env=environment(**env),
    )
    assert done.returncode == status, done.stdout
    return done.stdout


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def weights(folder):
    from safetensors.torch import load_file

    return load_file(Path(folder) / "model.safetensors")


def tiny_qwen(folder, seed=0, only=None, **config):
    """A random Qwen3 with the toy tokenizer, sharp enough that a wrong row gives a wrong score."""
    import torch
    from transformers import Qwen3Config, Qwen3ForCausalLM

    from motab_train.toy.tokenizer import build_tokenizer

    tokenizer = build_tokenizer()
    defaults = dict(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=96,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        head_dim=32,
        max_position_embeddings=512,
        initializer_range=0.15,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.eos_token_id,
        tie_word_embeddings=False,
    )
    torch.manual_seed(seed)
    model = Qwen3ForCausalLM(Qwen3Config(**defaults | config))
    if only:  # greedy decoding then stays among the first `only` tokens
        model.lm_head.weight.data[only:] = 0
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def spec(model, **changes):
    defaults = dict(dtype="float32", context=512, kv_cache_bytes=64 << 20, prefill_chunk=48)
    return EngineSpec(model=str(model), **defaults | changes)


@functools.cache
def engine(model, **changes):
    from motab_train.engines.engine import Engine

    return Engine(spec(model, **changes))


@functools.cache
def chat(model):
    from motab_train.chat import ChatModel

    return ChatModel.load(str(model), date=datetime.date(2025, 3, 14))


def together(coroutines):
    async def gather():
        return await asyncio.gather(*coroutines)

    return asyncio.run(gather())


@contextlib.contextmanager
def writer(recipe, student=None, teacher=None, round=1, method=None):
    """For the recipe's method, on real engines by default."""
    from motab_train.chat import Bridge
    from motab_train.synthesis.client import Model
    from motab_train.synthesis.writer import Writer

    chats = chat(recipe.student.model), chat(recipe.teacher_model)
    with Grader() as grader:
        yield Writer(
            recipe,
            method or find_method(recipe.method),
            round,
            Model.of("student", student or engine(recipe.student.model), chats[0], recipe),
            Model.of("teacher", teacher or engine(recipe.teacher_model), chats[1], recipe),
            Bridge(*chats),
            grader,
            method_round=round,
        )


def jobs(recipe, questions):
    from motab_train.synthesis.writer import assignments

    return assignments(list(enumerate(questions)), recipe.synthesis.samples_per_question)


def synthesize(recipe, questions, *args, **options):
    """Runs a `writer` on all questions at once."""
    with writer(recipe, *args, **options) as write:
        results = together(map(write, jobs(recipe, questions)))
    return [parse_trajectory(line, "test") for line in results]


def toy_recipe(*overrides):
    from motab_train.config.recipe import load_recipe
    from motab_train.run.sources import located

    return located(load_recipe("toy", overrides), teacher=True, questions=True)


def toy_questions(count):
    from motab_train.data import load_questions

    return load_questions(toy_recipe(f"data.limit={count}").data)


def random_samples(lengths, vocabulary=332):
    """Each has a gap in its loss, and ends with the last token, which is both pad and EOS."""
    import random

    from motab_train.store.trajectory import Trajectory

    return [
        Trajectory(
            id=str(i),
            question_id=str(i),
            round=1,
            method="motab",
            question="",
            token_ids=[*random.Random(i).choices(range(vocabulary), k=n - 1), vocabulary - 1],
            prompt_length=2,
            loss_spans=[(2, max(3, n // 2)), (n // 2 + 2, n)],
            text="",
            teacher_prompt="",
            steps=[],
            finished=True,
            extra={},
        )
        for i, n in enumerate(lengths)
    ]


def plain_loss(model, sample):
    """The summed loss of one sample, by transformers' own labels."""
    import torch

    ids = torch.tensor([sample.token_ids], device=model.device)
    labels = torch.full_like(ids, -100)
    for start, end in sample.loss_spans:
        labels[0, start:end] = ids[0, start:end]
    return model(ids, labels=labels).loss * (labels != -100).sum()
