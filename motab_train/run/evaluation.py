"""Answering a benchmark on the student engine, and keeping every response with its verdict."""

import asyncio
import json
import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from motab_train.evaluation.benchmarks import Benchmark
from motab_train.evaluation.scoring import paper_average
from motab_train.grading.grader import Grader
from motab_train.reporting.metrics import Metrics
from motab_train.reporting.summary import say_evaluation
from motab_train.run.engines import Engines
from motab_train.run.scores import judged
from motab_train.run.setup import Setup
from motab_train.synthesis.client import Model, ModelClient
from motab_train.synthesis.dispatch import Result, seconds_spent
from motab_train.synthesis.writer import graded_text

log = logging.getLogger(__name__)


def assess(
    engines: Engines,
    setup: Setup,
    grader: Grader,
    metrics: Metrics,
    round: int,
    only_stored: bool = False,
) -> None:
    """Logs a round's scores. The engine must have that round's student, unless `only_stored`."""
    folder = setup.run.round(round) / "eval"
    when = f"After round {round}" if round else "Before training"
    scores: dict[str, float] = {}
    for benchmark in setup.benchmarks:
        if not only_stored or engines.world.on_main((folder / f"{benchmark.name}.jsonl").exists):
            metrics.log(round, row := evaluate(engines, setup, grader, benchmark, folder, when))
            scores |= row
    if row := average(scores, when):
        metrics.log(round, row)


def evaluate(
    engines: Engines, setup: Setup, grader: Grader, benchmark: Benchmark, folder: Path, when: str
) -> dict[str, float]:
    """The benchmark's `eval/` metrics."""
    path, revision = folder / f"{benchmark.name}.jsonl", setup.recipe.motab.revision_text
    if not engines.world.on_main(path.exists):
        _answer(engines, setup, grader, benchmark, path, f"{when}, {benchmark.name}")
    return engines.world.on_main(lambda: _summarize(benchmark, path, when, revision))


def _answer(
    engines: Engines, setup: Setup, grader: Grader, benchmark: Benchmark, path: Path, title: str
) -> None:
    recipe, chat = setup.recipe, setup.chat("student")
    asked = recipe.eval.model_dump(include={"temperature", "top_p"}, exclude_none=True)
    turns, student, _ = engines.turns(setup, None)
    model = replace(Model.of("student", student, chat, recipe), **asked)
    jobs = [(i, k) for i in range(len(benchmark.items)) for k in range(benchmark.samples)]

    async def answer(job: int) -> Result:
        index, sample = jobs[job]
        item = benchmark.items[index]
        # The same seeds in every round, so that rounds differ by their weights alone.
        seed = f"{recipe.seed}/{benchmark.name}/{index}/{sample}"
        tokens: Counter[str] = Counter()
        voice = ModelClient(model, chat.prompt(item.prompt, item.history), seed, tokens)
        room = recipe.max_length - len(voice.prompt.ids)
        if recipe.eval.max_tokens:
            room = min(recipe.eval.max_tokens, student.context - len(voice.prompt.ids))
        ids, end = await voice.generate([], room) if room > 0 else ([], None)
        reply, finished = graded_text(chat, ids), end is not None and chat.ends_turn(end)
        record = {
            "id": f"{index}-{sample}",
            "item": index,
            "sample": sample,
            **await asyncio.to_thread(judged, benchmark, item, reply, finished, grader),
            "response": chat.decode(ids),
            **({"reply": reply} if chat.format.thinks else {}),
            "tokens": tokens,
            "finished": finished,
            "prompt_too_long": room <= 0,
        }
        return Result(json.dumps(record).encode())

    names = [f"{index}-{sample}" for index, sample in jobs]
    engines.run(turns, path, names, answer, recipe.synthesis.max_in_flight, title)


def average(scores: dict[str, float], when: str) -> dict[str, float]:
    """The paper's average, if every one of its columns was measured."""
    if (mean := paper_average(scores)) is None:
        return {}
    log.info("%s: the average of the paper's 11 columns is %.1f%%.", when, 100 * mean)
    return {"eval/average": mean}


def _summarize(benchmark: Benchmark, path: Path, when: str, revision: str) -> dict[str, float]:
    with path.open("rb") as lines:
        records = [json.loads(line) for line in lines]
    scores, seconds = benchmark.summarize(records), seconds_spent(path)
    scores["mean_length"] = fmean(r["tokens"].get("student_generated", 0) for r in records)
    scores["revisions"] = fmean(r["response"].count(revision) if revision else 0 for r in records)
    say_evaluation(when, benchmark.name, scores)
    if skipped := sum(record["prompt_too_long"] for record in records):
        log.warning("%d prompts are too long for max_length, and count as wrong.", skipped)
    scores["seconds"] = seconds
    tokens: Counter[str] = Counter()
    for record in records:
        tokens.update(record["tokens"])
    scores["tokens_per_second"] = tokens["student_generated"] / max(seconds, 1e-3)
    cached = tokens["student_prompt"] - tokens["student_prefill"]
    scores["cache_hit_rate"] = cached / max(1, tokens["student_prompt"])
    return {f"eval/{benchmark.name}/{name}": value for name, value in scores.items()}
