"""Synthesis against a floor, and against the paper's three calls per step.

usage: python -m benchmarks.synthesis [CASE ...] [key=value ...]
"""

import json
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import (
    DISTILGPT2,
    GPT2,
    in_fresh_process,
    set_up,
    stock_engine,
    stock_generate,
    tiny_qwen,
)
from motab_train.config.recipe import flatten, load_recipe
from motab_train.engines.environment import set_rank_environment

# models, trajectories, max_length, tokens a step, and the target backtrack rate
CASES = {
    "monitor-gpt2": ("gpt2", 8, 16 + 24 * 32, 32, 0),
    "monitor-8k": ("tiny", 8, 16 + 128 * 64, 64, 0),
    "round-gpt2": ("gpt2", 32, 640, 32, 0.6),
    "round-tiny": ("tiny", 128, 2048, 32, 0.6),
}
# A shipped recipe's first round. The floor cannot give the teacher a prompt of its own.
RECIPES = {
    "round-short": ("toy", "data.limit=3000"),
    "round-smol": ("smol", "teacher.prompt=null", "motab.stitch=true", "data.limit=32"),
}
PROMPT_TOKENS = 16
# A turn ends on any of these ids, which gives the long-tailed lengths of real answers.
STOP_IDS = {"gpt2": (50256, 30, 1222), "tiny": (331,)}


def _cpu_seconds() -> float:
    """Of this process and its teacher."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:2]) for process in (own, *own.children(recursive=True)))


def _record_requests(requests: list[tuple[int, str, list[int], dict[str, Any]]]) -> None:
    """Each request's place in its trajectory, its model, its prompt and vLLM's parameters."""
    from motab_train.synthesis.client import ModelClient

    generate, score = ModelClient.generate, ModelClient.score
    asked: Counter[str] = Counter()  # by question

    def note(client: Any, response: list[int], options: dict[str, Any]) -> None:
        asked[client.prompt.text] += 1
        ids = [*client.prompt.ids, *response]
        requests.append((asked[client.prompt.text], client.model.role, ids, options))

    async def noted_generate(client: Any, response: list[int], *args: Any, **keys: Any) -> Any:
        ids, end = await generate(client, response, *args, **keys)
        model, count = client.model, len(ids) + (end is not None)
        sampling = {"temperature": model.temperature, "top_p": model.top_p}
        note(client, response, sampling | {"max_tokens": count})
        return ids, end

    async def noted_score(
        client: Any, response: list[int], steps: Any, readings: Any, *args: Any, **keys: Any
    ) -> Any:
        read = [token for reading in readings for token in reading]
        if read:
            note(client, [*response, *read[:-1]], {"max_tokens": 1, "temperature": 0})
        return await score(client, response, steps, readings, *args, **keys)

    ModelClient.generate, ModelClient.score = noted_generate, noted_score


def ours(overrides: list[str], folder: str, stop_ids: list[int] | None) -> dict[str, Any]:
    set_rank_environment()
    from motab_train.config.recipe import from_overrides
    from motab_train.distributed.world import World
    from motab_train.run.boundary import calibrated
    from motab_train.run.engines import Engines
    from motab_train.run.run import running
    from motab_train.run.synthesis import write_trajectories
    from motab_train.store.trajectory import read_trajectories
    from motab_train.synthesis.statistics import summarize
    from motab_train.synthesis.writer import assignments

    overrides = [*overrides, "wandb.mode=disabled", f"output_dir={folder}/run"]
    last_of_each_key = {override.partition("=")[0]: override for override in overrides}
    setup = set_up(from_overrides(list(last_of_each_key.values())))
    path = Path(folder, "trajectories.jsonl")
    jobs = assignments(setup.questions, 1)
    with closing(Engines(World())) as engines, running(setup, engines) as run:
        engines.start(run, 1)
        if stop_ids is not None:
            setup.chat("student").stop_ids = setup.chat("teacher").stop_ids = tuple(stop_ids)
        run = calibrated(run, 1, jobs)
        _record_requests(requests := [])
        started, busy = time.perf_counter(), _cpu_seconds()
        write_trajectories(run, path, jobs, run.method, 1)
        seconds, busy = time.perf_counter() - started, _cpu_seconds() - busy
    path.with_name("requests.json").write_text(json.dumps(requests))
    row, _ = summarize(read_trajectories(path), run.recipe, seconds)
    row |= {"cpu": busy, "models": (setup.recipe.student.model, setup.recipe.teacher_model)}
    return {name.removeprefix("synthesis/"): value for name, value in row.items()}


def _stock_pair(student: str, teacher: str, length: int) -> tuple[Any, Any]:
    engines = stock_engine(student, length + 1), stock_engine(teacher, length + 1)
    from vllm import SamplingParams

    warm_up = SamplingParams(max_tokens=2, logprobs=20, prompt_logprobs=0)
    for engine in engines:
        for prompts in ([[1, 2, 3]], [[4, 5, 6, 7], [8, 9]]):
            stock_generate(engine, prompts, warm_up)
    return engines


def _timed(
    engine: Any, jobs: list[tuple[list[int], int]], **options: Any
) -> tuple[float, list[Any]]:
    """The seconds and outputs of one batch. A job is a prompt and how many tokens to write."""
    from vllm import SamplingParams

    jobs = [job for job in jobs if job[1]]
    plain = {"detokenize": False, "ignore_eos": True, **options}
    params = [SamplingParams(max_tokens=count, **plain) for _, count in jobs]
    started = time.perf_counter()
    outputs = stock_generate(engine, [ids for ids, _ in jobs], params)
    return time.perf_counter() - started, outputs


def three_calls(
    student: str, teacher: str, prompts: list[list[int]], length: int, step: int
) -> dict[str, float]:
    """Seconds in the entropy, step and score calls, each batched across the trajectories."""
    writer, judge = _stock_pair(student, teacher, length)
    seconds = dict.fromkeys(("entropy", "step", "score"), 0.0)
    while len(prompts[0]) < length:
        seconds["entropy"] += _timed(judge, [(ids, 1) for ids in prompts], logprobs=20)[0]
        writing, written = _timed(writer, [(ids, step) for ids in prompts])
        seconds["step"] += writing
        prompts = [[*p, *w.outputs[0].token_ids] for p, w in zip(prompts, written, strict=True)]
        seconds["score"] += _timed(judge, [(ids, 1) for ids in prompts], prompt_logprobs=0)[0]
    return seconds


def floor(student: str, teacher: str, path: str, length: int) -> tuple[dict[str, float], float]:
    """Only the work that the samples in `path` kept, in three batches; and its CPU time."""
    writer, judge = _stock_pair(student, teacher, length)
    samples = [json.loads(line) for line in Path(path).read_text().splitlines()]
    kept = [(t["token_ids"][: t["prompt_length"]], t["tokens"]["student_kept"]) for t in samples]
    scored = [(t["token_ids"][: t["steps"][-1]["end"]], 1) for t in samples if t["steps"]]
    corrections = [
        (
            t["token_ids"][: t["steps"][t["backtrack"] - 1]["start"]],
            t["tokens"]["teacher_generated"],
        )
        for t in samples
        if t["breach"]
    ]
    busy = _cpu_seconds()
    parts = {
        "decode": _timed(writer, kept)[0],
        "score": _timed(judge, scored, prompt_logprobs=0, flat_logprobs=True)[0],
        "correct": _timed(judge, corrections)[0],
    }
    return parts, _cpu_seconds() - busy


def same_requests(student: str, teacher: str, path: str, length: int) -> tuple[float, int]:
    """Bare vLLM's seconds for our own requests, with no scores computed; and how many they are.

    The n-th requests of all trajectories make one batch, which no real round could arrange.
    They have no seeds, which bare vLLM on CPU cannot combine with a chunked prefill.
    """
    engines = dict(zip(("student", "teacher"), _stock_pair(student, teacher, length), strict=True))
    from vllm import SamplingParams

    requests = sorted(json.loads(Path(path).read_text()), key=lambda request: request[:2])
    started = time.perf_counter()
    for (_, role), group in groupby(requests, key=lambda request: request[:2]):
        _, _, prompts, options = zip(*group, strict=True)
        params = [SamplingParams(detokenize=False, ignore_eos=True, **own) for own in options]
        stock_generate(engines[role], list(prompts), params)
    return time.perf_counter() - started, len(requests)


def _write_questions(path: Path, student: str, count: int) -> None:
    from transformers import AutoTokenizer

    tokenizer, rows = AutoTokenizer.from_pretrained(student), []
    template = 2 if tokenizer.chat_template else 0  # the toy template's two tokens
    for number in range(count):
        text = (
            f"{number + 100} sheep stand in a field, and then half of them leave. Here is the story"
        )
        ids = tokenizer.encode(text)[: PROMPT_TOKENS - template]
        rows.append({"question": tokenizer.decode(ids)})
    path.write_text(json.dumps(rows))


def _spent(parts: dict[str, float]) -> str:
    detail = ", ".join(f"{name} {seconds:.1f}" for name, seconds in parts.items())
    return f"{sum(parts.values()):.1f} s ({detail})"


def _against_floor(row: dict[str, Any], path: Path, length: int) -> None:
    parts, busy = in_fresh_process(floor, *row["models"], str(path), length)
    print(
        f"  floor {_spent(parts)}: we take {row['seconds'] / sum(parts.values()):.2f}x the time, "
        f"and {row['cpu'] / busy:.2f}x the CPU time ({row['cpu']:.1f} s)"
    )


def measure_recipe(case: str, extra: list[str], folder: Path) -> None:
    name, *changes = RECIPES[case]
    recipe = load_recipe(name, [*changes, *extra])
    values = flatten(recipe.model_dump(exclude_defaults=True, exclude={"output_dir"}))
    overrides = [f"{key}={json.dumps(value)}" for key, value in values.items()]
    row = in_fresh_process(ours, overrides, str(folder), None)
    print(f"{case}: {row['seconds']:.1f} s for samples of {row['mean_length']:.0f} tokens")
    _against_floor(row, folder / "trajectories.jsonl", recipe.max_length)
    job = *row["models"], str(folder / "requests.json"), recipe.max_length
    seconds, count = in_fresh_process(same_requests, *job)
    print(
        f"  bare vLLM on our {count:,} requests {seconds:.1f} s: "
        f"we take {row['seconds'] / seconds:.2f}x the time"
    )


def measure(case: str, extra: list[str], folder: Path) -> None:
    family, count, length, step, rate = CASES[case]
    student, teacher = DISTILGPT2, GPT2
    if family == "tiny":
        student, teacher = tiny_qwen(folder / "student"), tiny_qwen(folder / "teacher", 3, 128, 1)
    _write_questions(folder / "questions.json", student, count)
    overrides = [
        *(f"student.model={student}", f"teacher.model={teacher}", f"max_length={length}"),
        *(f"{role}.{key}=1" for role in ("student", "teacher") for key in ("temperature", "top_p")),
        *(f"data.path={folder / 'questions.json'}", f"synthesis.max_step_tokens={step}"),
        *("synthesis.step_delimiter=<never>", "motab.gamma0=0", "motab.alpha=0", *extra),
        f"motab.target_backtrack_rate={rate or 'null'}",
    ]
    row = in_fresh_process(ours, overrides, str(folder), STOP_IDS[family] if rate else [])
    path = folder / "trajectories.jsonl"
    print(
        f"{case}: {row['seconds']:.1f} s for {count} samples of {row['mean_length']:.0f} tokens, "
        f"{row['backtrack_rate']:.0%} corrected, at step {row.get('mean_breach', 0):.1f}; "
        "the teacher prefilled "
        f"{row['teacher_prefill_ratio']:.2f}x what it must see, and {row['discarded_share']:.1%} "
        "of the generated tokens were discarded",
        flush=True,
    )
    if rate or family == "tiny":
        _against_floor(row, path, length)
    else:
        samples = map(json.loads, path.read_text().splitlines())
        prompts = [t["token_ids"][: t["prompt_length"]] for t in samples]
        assert {len(ids) for ids in prompts} == {PROMPT_TOKENS}
        parts = in_fresh_process(three_calls, student, teacher, prompts, length, step)
        ratio = sum(parts.values()) / row["seconds"]
        print(f"  three calls a step {_spent(parts)}: we are {ratio:.1f}x as fast")


if __name__ == "__main__":
    changes = [argument for argument in sys.argv[1:] if "=" in argument]
    for name in [argument for argument in sys.argv[1:] if "=" not in argument] or [
        *CASES,
        *RECIPES,
    ]:
        with tempfile.TemporaryDirectory() as scratch:
            if name in RECIPES:
                measure_recipe(name, changes, Path(scratch))
            else:
                measure(name, changes, Path(scratch))
