"""A run that began under release 0.1 goes on with what that release read from the user's files."""

import json
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import Benchmark, Item, load_benchmarks
from motab_train.evaluation.scoring import QuestionFile
from motab_train.questions import Question, fill_prompt
from motab_train.store.continuity import stored_questions
from motab_train.store.run_dir import RunDir

log = logging.getLogger(__name__)
_KEPT = (
    "This release reads %s differently (see `motab-train questions`). The run keeps the questions "
    "that it began with; a new output_dir gets the new reading."
)


def questions_as_first_read(
    run: RunDir, read: Callable[[], list[Question]], source: Path
) -> list[Question]:
    """The run's own questions, unless a change to the file is what makes `read` differ."""
    stored, written = stored_questions(run), (run.path / "questions.jsonl").stat().st_mtime
    files = list(source.rglob("*")) if source.is_dir() else [source] * source.exists()
    untouched = bool(files) and all(file.stat().st_mtime < written for file in files)
    try:
        questions = read()
    except UserError:
        if not untouched:
            raise
        questions = []
    if questions == stored or not (untouched or _are_parts(stored, questions)):
        return questions
    log.warning(_KEPT, source)
    return stored


def benchmarks_as_first_asked(run: RunDir, recipe: Recipe) -> list[Benchmark]:
    def as_asked(benchmark: Benchmark) -> Benchmark:
        path = run.round(0) / "eval" / f"{benchmark.name}.jsonl"
        if not (isinstance(benchmark, QuestionFile) and path.exists()):
            return benchmark
        with path.open("rb") as lines:
            records = [record for record in map(json.loads, lines) if record["sample"] == 0]
        old = [Question(r["question_id"], r["question"], r["answer"]) for r in records]
        new = [Question(i.id, i.question, i.answer, history=i.history) for i in benchmark.items]
        if old == new or not _are_parts(old, new):
            return benchmark
        log.warning(_KEPT, benchmark.name)
        items = (Item(q.id, q.question, fill_prompt(recipe.data.prompt, q), q.answer) for q in old)
        return replace(benchmark, items=tuple(items))

    return list(map(as_asked, load_benchmarks(recipe, released_wording=True)))


def _are_parts(old: list[Question], new: list[Question]) -> bool:
    return len(old) == len(new) and all(map(_is_part_of, old, new))


def _is_part_of(old: Question, new: Question) -> bool:
    """Options, a passage or a dialogue may have joined it, and only then may its answer differ."""
    texts = [new.question, *(text for _, text in new.history)]
    same = (old.question, old.history) == (new.question, new.history)
    answered_alike = old.answer in (None, new.answer, new.solution)
    return any(old.question in text for text in texts) and (answered_alike or not same)
