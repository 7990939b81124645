"""Answering a benchmark on the student engine, and keeping every response with its verdict."""

import asyncio
import json
import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from motab_train.errors import UserError
from motab_train.evaluation.average import paper_average
from motab_train.evaluation.benchmarks import Benchmark
from motab_train.reporting.summary import say_evaluation
from motab_train.run.fleet import Fleet
from motab_train.synthesis.dispatch import Result, seconds_spent
from motab_train.synthesis.voice import Model, Voice
from motab_train.synthesis.writer import graded_text

log = logging.getLogger(__name__)


def evaluate(fleet: Fleet, benchmark: Benchmark, folder: Path, when: str) -> dict[str, float]:
    """The benchmark's `eval/` metrics."""
    recipe, chat = fleet.setup.recipe, fleet.chat
    asked = recipe.eval.model_dump(include={"temperature", "top_p"}, exclude_none=True)
    turns, student, _ = fleet.turns(None)
    model = replace(Model.of("student", student, chat, recipe), **asked)
    jobs = [(i, k) for i in range(len(benchmark.items)) for k in range(benchmark.samples)]

    async def answer(job: int) -> Result:
        index, sample = jobs[job]
        item = benchmark.items[index]
        # The same seeds in every round, so that rounds differ by their weights alone.
        seed = f"{recipe.seed}/{benchmark.name}/{index}/{sample}"
        tokens: Counter[str] = Counter()
        voice = Voice(model, chat.prompt(item.prompt, item.history), seed, tokens)
        room = recipe.max_length - len(voice.prompt.ids)
        if recipe.eval.max_tokens:
            room = min(recipe.eval.max_tokens, student.context - len(voice.prompt.ids))
        ids, end = await voice.generate([], room) if room > 0 else ([], None)
        response = chat.decode(ids)
        graded = graded_text(chat, ids)
        record = {
            "id": f"{index}-{sample}",
            "item": index,
            "sample": sample,
            "question_id": item.id,
            "question": item.question,
            "answer": item.answer,
            "response": response,
            "tokens": tokens,
            "finished": end is not None and chat.ends_turn(end),
            "prompt_too_long": room <= 0,
            **await asyncio.to_thread(benchmark.judge, item, graded, fleet.grader),
        }
        return Result(json.dumps(record).encode(), voice.footprint)

    path = folder / f"{benchmark.name}.jsonl"
    fleet.run(path, [f"{i}-{k}" for i, k in jobs], answer, f"{when}, {benchmark.name}", turns=turns)
    return fleet.world.on_main(
        lambda: _summarize(benchmark, path, when, recipe.motab.revision_text)
    )


def average(scores: dict[str, float], when: str) -> dict[str, float]:
    """The paper's average, if every one of its columns was measured."""
    if (mean := paper_average(scores)) is None:
        return {}
    log.info("%s: the average of the paper's 11 columns is %.1f%%.", when, 100 * mean)
    return {"eval/average": mean}


def _summarize(benchmark: Benchmark, path: Path, when: str, revision: str) -> dict[str, float]:
    with path.open("rb") as lines:
        records = [json.loads(line) for line in lines]
    expected = [(item.question, item.answer) for item in benchmark.items]
    if [(r["question"], r["answer"]) for r in records if r["sample"] == 0] != expected:
        raise UserError(
            f"The benchmark {benchmark.name} has changed since {path} was written. Change it "
            "back, or delete that file."
        )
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
