"""Everything that can be found wrong before a model loads. It runs on rank 0 alone."""

import datetime
import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec

from motab_train.config.recipe import flatten, with_values
from motab_train.config.settings import Recipe
from motab_train.data import Question, recipe_questions
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.evaluation.scoring import Benchmark
from motab_train.methods import METHODS, Method, find_method
from motab_train.methods.keys import grades
from motab_train.planning.plan import by_teacher
from motab_train.run import checks, resume, reuse, served
from motab_train.run.mix import mixed_samples
from motab_train.run.overlap import HeldOut
from motab_train.run.placing import Placed, extensions
from motab_train.run.setup import Examined, Setup, Verb
from motab_train.run.sources import built_in_name, located, named_models, with_validation
from motab_train.store import migrations
from motab_train.store.digests import digest
from motab_train.store.fingerprint import part, take_fingerprint
from motab_train.store.record import reads_alike, reusable_questions, stored_recipe
from motab_train.store.run_dir import RunDir, RunInfo
from motab_train.store.trajectory import Trajectory
from motab_train.utils.hub import model_folder, pinned

log = logging.getLogger(__name__)


def prepare(written: Recipe, placed: Sequence[Placed], verb: Verb) -> Setup | None:
    """Call with the folder locked. None means that the run has already finished."""
    stages = examine(written, placed, verb)
    setup = stages[0].setup
    if verb.owns_run:
        setup = resume.update_folder([served.identified(stage) for stage in stages])
    if verb is Verb.TRAIN:
        remaining = resume.remaining_work(setup)
        if remaining is None:
            return None
        setup = remaining
    download_models(setup)
    _introduce(setup)
    return setup


def examine(
    written: Recipe, placed: Sequence[Placed], verb: Verb, weights: bool = True
) -> list[Examined]:
    """Makes all the checks. It writes nothing, and without `weights` downloads and reads none."""
    methods = [find_method(one.recipe.method) for one in placed]
    if verb.owns_run:
        checks.check_keys(methods, [one.stage for one in placed], written)
    for one in placed:
        checks.check_settings(one.recipe, one.plan, verb)
    folder = RunDir(Path(written.output_dir).expanduser())
    record = _record_so_far(folder, written, placed)
    whole = with_values(written, {"max_length": placed[0].plan.max_length})

    stages: list[Examined] = []
    with pinned(record.revisions):  # which gains the commit of whatever is read from the hub
        for one, method in zip(placed, methods, strict=True):
            setup = _setup(one, method, whole, folder, record, verb)
            stages.append(_with_inputs(setup, method, stages))
        benchmarks = _benchmarks(whole, folder, verb)
        if not migrations.began_before_0_4(folder):
            checks.check_benchmarks_fit(stages[0].setup, benchmarks)
        held_out = HeldOut(benchmarks, folder)
        stages = [
            _fingerprinted(stage, one, held_out, weights)
            for stage, one in zip(stages, placed, strict=True)
        ]
    for note in held_out.notes:
        log.info("%s", note)
    record = msgspec.structs.replace(record, held_out=sorted(held_out.dropped))
    grading = part(take_fingerprint(whole, {}, {}), "grader")

    def completed(setup: Setup) -> Setup:
        return replace(setup, record=record, benchmarks=benchmarks, grading=grading)

    return [replace(stage, setup=completed(stage.setup)) for stage in stages]


def download_models(setup: Setup) -> None:
    """Each machine does this for itself."""
    for stage in setup.each_stage():
        named = located(stage.written, teacher=stage.uses_teacher, questions=False)
        with pinned(setup.record.revisions):
            for model, is_local in named_models(named, stage.uses_teacher).values():
                model_folder(model, weights=is_local)


def _record_so_far(folder: RunDir, written: Recipe, placed: Sequence[Placed]) -> RunInfo:
    """A run keeps its date, and the hub's commits once a result rests on them."""
    info = folder.info()
    if info is None:
        # A template may print the date, which reused samples have in their prompts.
        date = reuse.source_date([one.recipe for one in placed])
        return RunInfo(date=date or datetime.date.today().isoformat(), wandb_id="")
    revisions = info.revisions if folder.has_results() else {}
    return msgspec.structs.replace(info, revisions=revisions, extended_after=extensions(written))


def _setup(
    placed: Placed, method: Method, whole: Recipe, folder: RunDir, record: RunInfo, verb: Verb
) -> Setup:
    """A stage's, as far as its keys decide."""
    recipe, plan = placed.recipe, placed.plan
    if verb is Verb.TRAIN:
        rate = recipe.train.peak_rate(plan.job.student.hidden)
        recipe = with_values(recipe, {"train.learning_rate": rate})
    target_k = method.target_k(recipe)
    return Setup(
        verb=verb,
        whole=whole,
        folder=folder,
        record=record,
        first_round=placed.stage.first_round,
        written=with_values(placed.stage.recipe, {"max_length": plan.max_length}),
        recipe=_with_model_folders(recipe, placed.uses_teacher),
        plan=plan,
        uses_teacher=placed.uses_teacher,
        questions=[],
        scored_tokens=(method.top_k(recipe) or min(target_k, 1), target_k),
    )


def _with_inputs(setup: Setup, method: Method, earlier: Sequence[Examined]) -> Examined:
    """Reads a stage's questions and conversations, and checks them with the tokenizers."""
    recipe, verb = setup.recipe, setup.verb
    questions = _questions(setup, earlier)
    setup = replace(setup, questions=list(enumerate(questions)))
    if setup.uses_teacher and recipe.teachers:
        setup = replace(
            setup, plans=by_teacher(setup.plan), routes=checks.routes(recipe, questions)
        )
    if not migrations.began_before_0_4(setup.folder):
        checks.check_reasoning(setup)
    if verb.owns_run:
        checks.check_answers(method, recipe, questions)
        for taught in setup.by_teacher():
            checks.check_pair(method, recipe, taught.chat("student"), taught.chat("teacher"))
    mix = mixed_samples(setup) if verb is Verb.TRAIN else []
    usable = checks.fitting_questions(setup) if questions else []
    return Examined(replace(setup, questions=usable), method, questions, mix)


def _fingerprinted(stage: Examined, placed: Placed, held_out: HeldOut, weights: bool) -> Examined:
    """Without the benchmarks' questions, and with the fingerprint of what is left."""
    setup, method, recipe = stage.setup, stage.method, placed.recipe
    usable = held_out.questions(recipe, setup.questions)
    mix = held_out.conversations(recipe, stage.mix)
    models = {
        key: (model, is_local and weights)
        for key, (model, is_local) in named_models(recipe, setup.uses_teacher).items()
    }
    named = with_values(setup.written, {"loss.kind": method.loss_of(recipe)})
    fingerprint = take_fingerprint(named, models, _rows(recipe, method, stage.questions, mix))
    dropped = len(setup.questions) - len(usable)
    if dropped:
        kept = digest([number for number, _ in usable])
        fingerprint["data.overlap"] = json.dumps(f"{dropped} dropped ({kept[:8]})")
    if recipe.synthesis.reuse and setup.verb.owns_run:
        fingerprint |= reuse.examine(setup, method, held_out)
    return replace(stage, setup=replace(setup, questions=usable, fingerprint=fingerprint), mix=mix)


def _questions(setup: Setup, earlier: Sequence[Examined]) -> list[Question]:
    written, folder = setup.written, setup.folder
    if setup.verb is Verb.EVAL:
        return []
    for stage in earlier:
        other = stage.setup.written
        if reads_alike(other, written) and _columns_for(other) == _columns_for(written):
            return list(stage.questions)
    read = partial(recipe_questions, setup.recipe, built_in_name(written.data.path))
    if earlier or not setup.verb.owns_run:
        return read()
    kept = reusable_questions(folder, written, setup.recipe.data.path)
    if kept is not None:
        log.info("Using the questions kept in %s.", folder.path)
        return kept
    return migrations.questions_as_begun(folder, read, written, Path(setup.recipe.data.path))


def _columns_for(recipe: Recipe) -> object:
    """All that decides which of a row's columns are kept."""
    return recipe.grader, recipe.method in METHODS, recipe.teachers, recipe.teacher.prompt


def _with_model_folders(recipe: Recipe, teacher: bool) -> Recipe:
    """A hub model becomes the folder of its commit, so that whatever loads it gets that one."""
    named = flatten(recipe.model_dump())
    keys = [key for key in named_models(recipe, teacher) if named[key] != "self"]
    return with_values(recipe, {key: str(model_folder(named[key], weights=False)) for key in keys})


def _benchmarks(whole: Recipe, folder: RunDir, verb: Verb) -> list[Benchmark]:
    """They are asked and graded by the run's own keys, so that one curve spans its stages."""
    keeps_them_out = verb is Verb.SYNTHESIZE and whole.data.overlap == "drop"
    if verb not in (Verb.TRAIN, Verb.EVAL) and not keeps_them_out:
        return []
    recipe = located(whole, teacher=False, questions=False)
    entries, _ = with_validation(recipe)
    recipe = with_values(recipe, {"eval.benchmarks": entries})
    if verb.owns_run:
        return migrations.benchmarks_as_begun(folder, recipe)
    return load_benchmarks(recipe)


def _rows(
    recipe: Recipe, method: Method, questions: Sequence[Question], mix: Sequence[Trajectory]
) -> dict[str, Sequence[object]]:
    """What of the user's files bears on training. A row's other columns do only if it is read."""
    prompts = [recipe.data.prompt, *(teacher.prompt or "" for teacher in recipe.all_teachers)]
    own_code = recipe.method not in METHODS or (recipe.grader and grades(method, recipe))
    reads_row = own_code or recipe.teachers or any("{row." in prompt for prompt in prompts)
    rows: dict[str, Sequence[object]] = {}
    if questions:
        rows["data.path"] = questions if reads_row else [replace(q, row={}) for q in questions]
    if mix:
        rows["train.mix.path"] = [(sample.prompt_length, sample.token_ids) for sample in mix]
    return rows


def _introduce(setup: Setup) -> None:
    from motab_train.chat.end_of_turn import check_end_is_learned

    student = setup.chat("student")
    lines = [f"Student: {student.reasoning_note()}"]
    for stage in setup.each_stage():
        for taught in stage.by_teacher():
            name = f"Teacher {taught.entry}" if taught.entry else "Teacher"
            is_self = taught.recipe.teacher.model == "self"
            note = "the student itself." if is_self else taught.chat("teacher").reasoning_note()
            lines.append(f"{name}: {note}")
        if setup.verb is Verb.TRAIN and not stage.written.train.learning_rate:
            rate = stage.recipe.train.learning_rate
            lines.append(f"The learning rate for this student is {rate:.3g}.")
    for line in dict.fromkeys(lines):
        log.info("%s", line)
    if setup.verb is Verb.TRAIN and setup.recipe.train.lora and not setup.folder.has_trained():
        check_end_is_learned(student, Path(setup.recipe.student.model))
    if setup.verb is Verb.EVAL and setup.folder.has_trained():
        _warn_if_untrained(setup.written.student.model, setup.folder)


def _warn_if_untrained(model: str, folder: RunDir) -> None:
    stored = stored_recipe(folder)
    if stored and stored.student.model == model:
        log.warning(
            "This scores %s, the UNTRAINED student. For the trained one: motab-train eval %s",
            model,
            folder.path,
        )
