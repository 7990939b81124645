"""A run's scores: answering each benchmark, and keeping every response with its verdict."""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from motab_train.chat import ChatModel
from motab_train.evaluation.scoring import Benchmark, Item, QuestionFile, Record, paper_average
from motab_train.grading.grader import VERSION, Grader
from motab_train.reporting.summary import say_evaluation
from motab_train.run.run import Run
from motab_train.run.setup import Setup
from motab_train.store.digests import digest
from motab_train.store.fingerprint import of_replies
from motab_train.store.metrics import Row, drop_rows, read_rows
from motab_train.store.run_dir import set_aside
from motab_train.synthesis.client import Model, ModelClient
from motab_train.synthesis.dispatch import seconds_spent
from motab_train.synthesis.writer import graded_text
from motab_train.utils.files import remove, write_text

log = logging.getLogger(__name__)

_UNDER_WAY = "under way"  # in place of the grading's digest, while responses are graded again


def score_round(run: Run, round: int, only_stored: bool = False) -> None:
    """Logs a round's scores. The engine must have that round's student, unless `only_stored`."""
    folder = run.folder.round(round) / "eval"
    when = f"After round {round}" if round else "Before training"
    scores: Row = {}
    for benchmark in run.benchmarks:
        if only_stored and not run.world.on_main((folder / f"{benchmark.name}.jsonl").exists):
            continue
        row = evaluate(run, benchmark, folder, when)
        run.metrics.log(round, row)
        scores |= row
    mean = average(scores, when)
    if mean:
        run.metrics.log(round, mean)


def evaluate(run: Run, benchmark: Benchmark, folder: Path, when: str) -> Row:
    """The benchmark's `eval/` metrics, from the responses in `folder` or from new ones."""
    path = folder / f"{benchmark.name}.jsonl"
    if not run.world.on_main(path.exists):
        _answer(run, benchmark, path, f"{when}, {benchmark.name}")
    revision = run.whole.motab.revision_text
    return run.world.on_main(lambda: _summarize(benchmark, path, when, revision))


def average(scores: Row, when: str) -> Row:
    """The paper's average, if every one of its columns was measured."""
    mean = paper_average(scores)
    if mean is None:
        return {}
    log.info("%s: the average of the paper's 11 columns is %.1f%%.", when, 100 * mean)
    return {"eval/average": mean}


def score_digests(setup: Setup, benchmark: Benchmark) -> tuple[str, str]:
    """A benchmark's fingerprint: of what decides its responses, and of what grades them."""
    recipe, asked = setup.recipe, setup.recipe.eval
    temperature = recipe.student.temperature if asked.temperature is None else asked.temperature
    sampling: object = temperature  # greedy responses are the same under any seed
    if temperature:
        sampling = temperature, asked.top_p or recipe.student.top_p, recipe.seed
    responses = digest(
        of_replies(setup.fingerprint, "student"),
        (recipe.student.format, setup.chat("student").rendered_template()),
        # A benchmark's name is part of each seed.
        (sampling, asked.max_tokens, recipe.max_length, benchmark.name, benchmark.samples),
        [(item.prompt, item.history) for item in benchmark.items],
    )
    grader = setup.grading if isinstance(benchmark, QuestionFile) else {}
    golds = [(i.id, i.question, i.answer, i.group, i.instructions, i.row) for i in benchmark.items]
    kind = type(benchmark).__name__
    return responses, digest(VERSION, kind, grader, golds, float(asked.grading_seconds))


def update_scores(setup: Setup, benchmark: Benchmark, grader: Grader) -> None:
    """Leaves only scores of this version of the benchmark.

    Responses that would now be asked otherwise are set aside. If only the grading has changed,
    they are graded again.
    """
    folder, name = setup.folder, benchmark.name
    stored = folder.record().scores
    old, new = stored.get(name), score_digests(setup, benchmark)
    if old == new:
        return
    unchanged: set[int] = set()  # the rounds whose metrics still hold
    if old and old[0] == new[0]:
        folder.update_info(scores=stored | {name: (new[0], _UNDER_WAY)})
        for round, files in folder.responses(name).items():
            if _grade_again(files, benchmark, setup.chat("student"), grader):
                unchanged.add(round)
        if old[1] == _UNDER_WAY:  # the files may be newer than their metrics
            unchanged.clear()
        log.info("The answers or the grader of %s have changed, so it was graded again.", name)
    else:
        responses = folder.responses(name)
        for round, files in responses.items():
            remove(folder.round(round) / "eval" / f".{name}.seconds")
            set_aside(folder.round(round), files)
        if any(responses.values()):
            log.info("%s, or how it is asked, has changed. Its responses are set aside.", name)

    def is_stale(row: Row) -> bool:
        is_own = f"eval/{name}/pass@1" in row or "eval/average" in row
        return is_own and row.get("round") not in unchanged

    drop_rows(folder.metrics, is_stale)
    folder.update_info(scores=stored | {name: new})


def _answer(run: Run, benchmark: Benchmark, path: Path, title: str) -> None:
    recipe, chat = run.recipe, run.chat("student")
    sampling = recipe.eval.model_dump(include={"temperature", "top_p"}, exclude_none=True)
    turns, student, _ = run.engines.turns(run, None)
    model = replace(Model.of("student", student, chat, recipe), **sampling)
    grader = run.graders[run.whole.grader]
    jobs = [(index, k) for index in range(len(benchmark.items)) for k in range(benchmark.samples)]
    ids = [f"{index}-{sample}" for index, sample in jobs]

    async def answer(job: int) -> bytes:
        index, sample = jobs[job]
        item = benchmark.items[index]
        # The same seeds in every round, so that rounds differ by their weights alone.
        seed = f"{recipe.seed}/{benchmark.name}/{index}/{sample}"
        tokens: Counter[str] = Counter()
        prompt = chat.prompt(item.prompt, item.history)
        max_tokens = recipe.max_length - len(prompt.ids)
        if recipe.eval.max_tokens:
            max_tokens = min(recipe.eval.max_tokens, student.context - len(prompt.ids))
        response: list[int] = []
        end = None
        if max_tokens > 0:
            response, end = await ModelClient(model, prompt, seed, tokens).generate([], max_tokens)
        reply = graded_text(chat, response)
        finished = end is not None and chat.ends_turn(end)
        verdict = await asyncio.to_thread(_judged, benchmark, item, reply, finished, grader)
        record = {
            "id": ids[job],
            "item": index,
            "sample": sample,
            **verdict,
            "response": chat.decode(response),
            **({"reply": reply} if chat.format.thinks else {}),
            "tokens": tokens,
            "finished": finished,
            "prompt_too_long": max_tokens <= 0,
        }
        return json.dumps(record).encode()

    run.engines.run_jobs(turns, path, ids, answer, recipe.synthesis.max_in_flight, title)


def _judged(benchmark: Benchmark, item: Item, reply: str, finished: bool, grader: Grader) -> Record:
    """The fields of a response's record that depend on the gold and the grader."""
    verdict = benchmark.judge(item, reply, grader, finished)
    return {"question_id": item.id, "question": item.question, "answer": item.answer, **verdict}


def _summarize(benchmark: Benchmark, path: Path, when: str, revision: str) -> Row:
    with path.open("rb") as lines:
        records = [json.loads(line) for line in lines]
    tokens: Counter[str] = Counter()
    for record in records:
        tokens.update(record["tokens"])

    scores = benchmark.summarize(records)
    scores["mean_length"] = tokens["student_generated"] / len(records)
    scores["revisions"] = fmean(r["response"].count(revision) if revision else 0 for r in records)
    say_evaluation(when, benchmark.name, scores)
    skipped = sum(record["prompt_too_long"] for record in records)
    if skipped:
        log.warning("%d prompts are too long for max_length, and count as wrong.", skipped)

    scores["seconds"] = seconds_spent(path)
    scores["tokens_per_second"] = tokens["student_generated"] / max(scores["seconds"], 1e-3)
    cached = tokens["student_prompt"] - tokens["student_prefill"]
    scores["cache_hit_rate"] = cached / max(1, tokens["student_prompt"])
    return {f"eval/{benchmark.name}/{name}": value for name, value in scores.items()}


def _grade_again(
    files: Sequence[Path], benchmark: Benchmark, chat: ChatModel, grader: Grader
) -> bool:
    """Returns whether there are responses, all with the scores that they had."""
    same = bool(files)
    for file in files:
        old: list[Record] = read_rows(file)
        new = []
        for record in old:
            item = benchmark.items[record["item"]]
            reply = _stored_reply(record, chat)
            new.append(record | _judged(benchmark, item, reply, record["finished"], grader))
        if old and benchmark.summarize(old) != benchmark.summarize(new):
            same = False
        if new != old:
            write_text(file, "".join(json.dumps(record) + "\n" for record in new))
    return same


def _stored_reply(record: Record, chat: ChatModel) -> str:
    if "reply" in record:
        return str(record["reply"])
    if chat.format.thinks:
        return graded_text(chat, chat.vocabulary.encode_markup(record["response"]))
    return str(record["response"])
