"""Runs of releases 0.1 and 0.2. They go on with what they had read, and gain a fingerprint."""

import base64
import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np

from motab_train.config.settings import Recipe
from motab_train.data import Question, fill_prompt
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import Benchmark, Item, load_benchmarks
from motab_train.evaluation.scoring import QuestionFile, Record
from motab_train.run import fingerprint
from motab_train.run import scores as _scores
from motab_train.run.setup import Setup
from motab_train.run.sources import located
from motab_train.store.continuity import (
    models_digest,
    question_change,
    stored_questions,
    stored_recipe,
)
from motab_train.store.metrics import read_rows
from motab_train.store.run_dir import RULES, RunDir
from motab_train.store.targets import Targets
from motab_train.store.trajectory import Trajectory

log = logging.getLogger(__name__)
_KEPT = (
    "This release reads %s differently (see `motab-train questions`). The run keeps the questions "
    "that it began with; a new output_dir gets the new reading."
)


def questions_as_first_read(
    run: RunDir, read: Callable[[], list[Question]], source: Path
) -> list[Question]:
    """The run's own questions, unless a change to the file is what makes `read` differ."""
    return _as_read(run, read, source, first_release=True)


def kept_questions(
    run: RunDir, read: Callable[[], list[Question]], recipe: Recipe, source: Path
) -> list[Question]:
    info, stored = run.info(), stored_recipe(run)
    if not (
        info
        and stored
        and info.rules < RULES
        and stored.data == recipe.data
        and stored.seed == recipe.seed
    ):
        return read()
    return _as_read(run, read, source, first_release=info.rules == 1)


def _as_read(
    run: RunDir,
    read: Callable[[], list[Question]],
    source: Path,
    first_release: bool,
) -> list[Question]:
    stored, written = stored_questions(run), (run.path / "questions.jsonl").stat().st_mtime
    files = list(source.rglob("*")) if source.is_dir() else [source] * source.exists()
    touched = attrgetter("st_mtime" if first_release else "st_ctime")  # which `cp -p` moves too
    untouched = bool(files) and all(touched(file.stat()) < written for file in files)
    try:
        questions = read()
    except UserError:
        if not untouched:
            raise
        questions = []
    alike = first_release and _are_parts(stored, questions)
    if not (question_change(run, questions) and (untouched or alike)):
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


def lowers_alpha(run: RunDir) -> bool:
    """Release 0.1 never did, and a round that it began must end under the same boundary."""
    return not run.is_from_first_release()


def inputs_of(run: RunDir) -> fingerprint.Inputs:
    """Without digests, so that its models and files are known by their names."""
    stored = stored_recipe(run)
    assert stored is not None
    return fingerprint.keys_of(stored)


def rows_of(
    run: RunDir, old: fingerprint.Inputs, new: fingerprint.Inputs, questions: Sequence[Question]
) -> fingerprint.Inputs:
    """Its questions are known by the copy that it kept."""
    key = "data.path:rows"
    return {} if key in old else {key: "" if question_change(run, questions) else new[key]}


def adopt(setup: Setup) -> None:
    """Gives its drafts and its responses the fingerprints that they would have today."""
    run, info = setup.run, setup.run.info()
    if info is None or info.rules >= RULES:
        return
    if not info.inputs:
        named = located(setup.written, teacher=setup.uses_teacher, questions=False)
        for drafts in list(run.path.glob(f"round_*/**/*.drafts/{models_digest(named)}")):
            drafts.rename(drafts.with_name(setup.models_digest()))
    if run.has_results():
        _adopt_scores(setup, info.inputs or inputs_of(run), dict(info.scores))


def _adopt_scores(
    setup: Setup, then: fingerprint.Inputs, scores: dict[str, tuple[str, str]]
) -> None:
    """Their grading is marked as out of date, since the grader has changed."""
    run, chat = setup.run, setup.chat("student")
    asked_by = ("eval.", "student.", "data.prompt", "data.system", "max_length", "dtype", "seed")
    if any(key.startswith(asked_by) for key, _ in fingerprint.differences(then, setup.inputs)):
        return
    for benchmark in (b for b in setup.benchmarks if b.name not in scores):
        files = [
            f
            for folder in run.path.glob("round_*/eval")
            for f in _scores.response_files(folder, benchmark.name)
        ]
        questions = dict(enumerate(item.question for item in benchmark.items))
        if all(_asks(file, questions, whole=file.stem == benchmark.name) for file in files):
            responses = _scores.fingerprint(benchmark, setup.recipe, setup.inputs, chat)[0]
            scores[benchmark.name] = responses, "an earlier release's"
    run._update(scores=scores)


def _asks(file: Path, questions: dict[int, str], whole: bool) -> bool:
    records: list[Record] = read_rows(file)
    asked = {record["item"]: record["question"] for record in records}
    return asked == questions if whole else asked.items() <= questions.items()


def targets_in_extra(sample: Trajectory, loss: str) -> Targets | None:
    """The top tokens that 0.3 and earlier kept in the sample itself, for `opd`'s own loss.

    They are renormalised already, so they serve no other loss. They are stored flat, with a row
    for each trained token or for each token after the prompt, and without the width of a row.
    """
    if "top_ids" not in sample.extra:
        return None
    if loss == "cross_entropy":
        raise UserError(
            f"Trajectory {sample.id} has the teacher's top tokens, but its method declares no "
            "loss. Name it as Method(write, loss=lambda recipe: 'renormalised_reverse_kl')."
        )
    if loss != "renormalised_reverse_kl":
        return None
    ids = np.frombuffer(base64.b64decode(sample.extra["top_ids"]), "<i4")
    logprobs = np.frombuffer(base64.b64decode(sample.extra["top_logprobs"]), "<f4")
    response = np.arange(len(sample.token_ids)) >= sample.prompt_length
    trained = np.zeros_like(response)
    for start, end in sample.loss_spans:
        trained[start:end] = True
    # A row begins with its likeliest token, so a rise is the start of a row.
    rises = np.flatnonzero(logprobs[1:] > logprobs[:-1]) + 1
    width = int(np.gcd.reduce([len(ids), *rises]))
    fitting = [mask for mask in (trained, response) if mask.sum() * width == len(ids)]
    width_is_unknown = width == 1 or (len(rises) < 8 and (trained == response).all())
    if not fitting and not (width_is_unknown and len(ids) % trained.sum() == 0):
        raise UserError(
            f"Trajectory {sample.id} has top tokens for {len(ids) // width} positions, but "
            f"{response.sum()} tokens after its prompt and {trained.sum()} trained ones. Delete "
            "its round's trajectories, to write them again."
        )
    mask = fitting[0] if fitting else trained
    return Targets(mask, ids.reshape(mask.sum(), -1), logprobs.reshape(mask.sum(), -1))
