"""A benchmark's fingerprint, and what becomes of stored scores when it changes.

It has two parts. Responses whose part has changed are set aside. Those whose grading alone has
changed are graded again.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from motab_train.chat import ChatModel
from motab_train.config.settings import Recipe
from motab_train.evaluation.benchmarks import Benchmark, Item
from motab_train.evaluation.scoring import QuestionFile, Record
from motab_train.grading import grader as grading
from motab_train.grading.grader import Grader
from motab_train.run.fingerprint import Inputs, of_replies, part, set_aside
from motab_train.store.digests import digest
from motab_train.store.metrics import drop_rows, read_rows
from motab_train.store.run_dir import RunDir
from motab_train.synthesis.writer import graded_text
from motab_train.utils.files import remove, write_text

log = logging.getLogger(__name__)
Fingerprint = tuple[str, str]


def fingerprint(
    benchmark: Benchmark, recipe: Recipe, inputs: Inputs, chat: ChatModel
) -> Fingerprint:
    asked = recipe.eval
    temperature = recipe.student.temperature if asked.temperature is None else asked.temperature
    # Greedy responses are the same under any seed. A benchmark's name is part of each seed.
    sampling = temperature and (temperature, asked.top_p or recipe.student.top_p, recipe.seed)
    responses = digest(
        of_replies(inputs, "student"),
        (recipe.student.format, chat.rendered_template()),
        (sampling, asked.max_tokens, recipe.max_length, benchmark.name, benchmark.samples),
        [(item.prompt, item.history) for item in benchmark.items],
    )
    grader = part(inputs, "grader") if isinstance(benchmark, QuestionFile) else {}
    golds = [(i.id, i.question, i.answer, i.group, i.instructions, i.row) for i in benchmark.items]
    return responses, digest(grading.VERSION, type(benchmark).__name__, grader, golds)


def judged(benchmark: Benchmark, item: Item, reply: str, finished: bool, grader: Grader) -> Record:
    """The fields of a response's record that depend on the gold and the grader."""
    cut_off = [] if finished else [False]  # a released program's own `judge` takes no such word
    verdict = benchmark.judge(item, reply, grader, *cut_off)
    return {"question_id": item.id, "question": item.question, "answer": item.answer, **verdict}


def settle(
    run: RunDir, benchmark: Benchmark, new: Fingerprint, chat: ChatModel, grader: Grader
) -> None:
    """Leaves only scores of this version of the benchmark."""
    info, name = run.info(), benchmark.name
    assert info is not None
    if (old := info.scores.get(name)) == new:
        return
    folders = sorted(run.path.glob("round_*/eval"))
    kept: set[int] = set()
    if old and old[0] == new[0]:
        run._update(scores=info.scores | {name: (new[0], "under way")})
        for folder in folders:
            if _grade_again(list(response_files(folder, name)), benchmark, chat, grader):
                kept.add(int(folder.parent.name.removeprefix("round_")))
        if old[1] == "under way":  # the files may be newer than their metrics
            kept.clear()
        log.info("The answers or the grader of %s have changed, so it was graded again.", name)
    else:
        for folder in folders:
            remove(folder / f".{name}.seconds")
        if any(
            [set_aside(folder.parent, list(response_files(folder, name))) for folder in folders]
        ):
            log.info("%s, or how it is asked, has changed. Its responses are set aside.", name)

    def is_stale(row: dict[str, float]) -> bool:
        own = f"eval/{name}/pass@1" in row or "eval/average" in row
        return own and row.get("round") not in kept

    drop_rows(run.metrics, is_stale)
    run._update(scores=info.scores | {name: new})


def response_files(folder: Path, name: str) -> Iterator[Path]:
    """Finished, or each rank's part."""
    for file in sorted(folder.glob("*.jsonl")):
        if file.stem == name or file.stem.rpartition(".rank")[0] == name:
            yield file


def _grade_again(
    files: Sequence[Path], benchmark: Benchmark, chat: ChatModel, grader: Grader
) -> bool:
    """Returns whether there are responses, all with the verdicts that they had."""
    same = bool(files)
    for file in files:
        old: list[Record] = read_rows(file)
        new = []
        for record in old:
            reply = record["reply" if "reply" in record else "response"]
            if "reply" not in record and chat.format.thinks:
                reply = graded_text(chat, chat.vocabulary.encode_markup(reply))
            item = benchmark.items[record["item"]]
            new.append(record | judged(benchmark, item, reply, record["finished"], grader))
        same &= benchmark.summarize(old) == benchmark.summarize(new) if old else True
        if new != old:
            write_text(file, "".join(json.dumps(record) + "\n" for record in new))
    return same
