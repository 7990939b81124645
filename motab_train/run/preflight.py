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
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.evaluation.scoring import Benchmark
from motab_train.methods import METHODS, Method, find_method
from motab_train.methods.keys import grades
from motab_train.planning import Plan, check_access, make_plan
from motab_train.planning.plan import plans
from motab_train.planning.render import choices
from motab_train.run import checks, resume
from motab_train.run.overlap import HeldOut
from motab_train.run.resources import check_disk, check_shared_memory, this_machine
from motab_train.run.setup import Setup, Verb
from motab_train.run.sources import built_in_name, located, named_models, with_validation
from motab_train.store import migrations
from motab_train.store.digests import digest
from motab_train.store.fingerprint import take_fingerprint
from motab_train.store.record import reusable_questions, stored_recipe
from motab_train.store.run_dir import RunDir, RunInfo
from motab_train.store.trajectory import Trajectory
from motab_train.utils.hub import model_folder, pinned
from motab_train.utils.machine import check_sharing

log = logging.getLogger(__name__)


def check_fit(written: Recipe, verb: Verb) -> tuple[Recipe, Plan]:
    """The located recipe and its plan. Needs only the models' configs, and writes nothing."""
    if verb is Verb.EVAL:
        checks.check_evaluated(written)
    if verb is Verb.EVAL and not (written.eval.benchmarks or written.eval.validation):
        raise UserError("There is nothing to evaluate on. Add eval.benchmarks=[math500], say.")
    recipe, plan = place(written, verb)
    if not plan.fits:
        raise UserError("\n".join(plan.problems))
    if plan.job.machine.cuda and plan.teachers_per_node and not plan.job.teacher_gpus:
        check_sharing()
    check_shared_memory(plan.job)
    check_disk(plan.job, RunDir(Path(recipe.output_dir).expanduser()))
    for choice in choices(plan.job):
        log.info("%s", choice)
    for note in plan.notes:
        log.warning("%s", note)
    for key, (model, is_local) in named_models(recipe, _uses_teacher(written, verb)).items():
        if is_local:
            check_access(model, key)
    return with_values(recipe, {"max_length": plan.max_length}), plan


def place(written: Recipe, verb: Verb) -> tuple[Recipe, Plan]:
    """The located recipe, and its plan for this machine, whether or not it fits."""
    teacher = _uses_teacher(written, verb)
    recipe = located(written, teacher=teacher, questions=verb is not Verb.EVAL)
    own_gpus = max(entry.gpus or 0 for entry in (recipe.teacher, *recipe.teachers.values()))
    machine = this_machine(own_gpus if teacher else 0)
    return recipe, make_plan(recipe, machine, teacher=teacher, training=verb is Verb.TRAIN)


def prepare(written: Recipe, recipe: Recipe, plan: Plan, verb: Verb) -> Setup | None:
    """Call with the folder locked. None means that the run has already finished."""
    method = find_method(recipe.method)
    setup, questions, mix = examine(written, recipe, plan, verb, method)
    if verb.owns_run:
        setup = resume.update_folder(setup, method, questions, mix)
    if verb is Verb.TRAIN:
        remaining = resume.remaining_work(setup, method)
        if remaining is None:
            return None
        setup = remaining
    download_models(setup)
    _introduce(setup)
    return setup


def examine(
    written: Recipe, recipe: Recipe, plan: Plan, verb: Verb, method: Method, weights: bool = True
) -> tuple[Setup, list[Question], list[Trajectory]]:
    """Makes all the checks, and returns the setup, every question read, and `train.mix`.

    It writes nothing, and without `weights` downloads and reads none.
    """
    if verb.owns_run:
        checks.check_keys(method, written)
    checks.check_settings(recipe, plan, verb)
    written = with_values(written, {"max_length": plan.max_length})
    folder = RunDir(Path(recipe.output_dir).expanduser())
    record = _record_so_far(folder)
    teacher = _uses_teacher(recipe, verb)
    target_k = method.target_k(recipe)
    if verb is Verb.TRAIN:
        rate = recipe.train.peak_rate(plan.job.student.hidden)
        recipe = with_values(recipe, {"train.learning_rate": rate})

    with pinned(record.revisions):  # which gains the commit of whatever is read from the hub
        questions = _questions(written, recipe, folder, verb)
        setup = Setup(
            verb=verb,
            written=written,
            recipe=_with_model_folders(recipe, teacher),
            plan=plan,
            folder=folder,
            record=record,
            uses_teacher=teacher,
            questions=list(enumerate(questions)),
            scored_tokens=(method.top_k(recipe) or min(target_k, 1), target_k),
        )
        if teacher and recipe.teachers:
            each = plans(recipe, plan.job.machine, verb is Verb.TRAIN)
            setup = replace(setup, plans=each, routes=checks.routes(recipe, questions))
        if verb.owns_run:
            checks.check_answers(method, recipe, questions)
            for taught in setup.by_teacher():
                checks.check_pair(method, recipe, taught.chat("student"), taught.chat("teacher"))
        mix = checks.mixed_samples(recipe, setup.chat("student")) if verb is Verb.TRAIN else []
        usable = checks.fitting_questions(setup) if questions else []
        benchmarks = _benchmarks(recipe, folder, verb)
        if not migrations.began_before_0_4(folder):
            checks.check_reasoning(setup)
            checks.check_benchmarks_fit(setup, benchmarks)
        held_out = HeldOut(recipe, benchmarks, folder)
        fitting = len(usable)
        usable = held_out.questions(usable)
        mix = held_out.conversations(mix)
        models = {
            key: (model, is_local and weights)
            for key, (model, is_local) in named_models(recipe, teacher).items()
        }
        named = with_values(written, {"loss.kind": method.loss_of(written)})
        fingerprint = take_fingerprint(named, models, _rows(recipe, method, questions, mix))
    if len(usable) < fitting:
        kept = digest([number for number, _ in usable])
        fingerprint["data.overlap"] = json.dumps(f"{fitting - len(usable)} dropped ({kept[:8]})")
    record = msgspec.structs.replace(record, held_out=sorted(held_out.dropped))
    setup = replace(
        setup, record=record, questions=usable, benchmarks=benchmarks, fingerprint=fingerprint
    )
    return setup, questions, mix


def download_models(setup: Setup) -> None:
    """Each machine does this for itself."""
    named = located(setup.written, teacher=setup.uses_teacher, questions=False)
    with pinned(setup.record.revisions):
        for model, is_local in named_models(named, setup.uses_teacher).values():
            model_folder(model, weights=is_local)


def _uses_teacher(recipe: Recipe, verb: Verb) -> bool:
    return find_method(recipe.method).needs_teacher if verb.owns_run else verb is not Verb.EVAL


def _record_so_far(folder: RunDir) -> RunInfo:
    """A run keeps its date, and the hub's commits once a result rests on them."""
    info = folder.info()
    if info is None:
        return RunInfo(date=datetime.date.today().isoformat(), wandb_id="")
    return info if folder.has_results() else msgspec.structs.replace(info, revisions={})


def _questions(written: Recipe, recipe: Recipe, folder: RunDir, verb: Verb) -> list[Question]:
    if verb is Verb.EVAL:
        return []
    read = partial(recipe_questions, recipe, built_in_name(written.data.path))
    if not verb.owns_run:
        return read()
    kept = reusable_questions(folder, written, recipe.data.path)
    if kept is not None:
        log.info("Using the questions kept in %s.", folder.path)
        return kept
    return migrations.questions_as_begun(folder, read, written, Path(recipe.data.path))


def _with_model_folders(recipe: Recipe, teacher: bool) -> Recipe:
    """A hub model becomes the folder of its commit, so that whatever loads it gets that one."""
    named = flatten(recipe.model_dump())
    keys = [key for key in named_models(recipe, teacher) if named[key] != "self"]
    return with_values(recipe, {key: str(model_folder(named[key], weights=False)) for key in keys})


def _benchmarks(recipe: Recipe, folder: RunDir, verb: Verb) -> list[Benchmark]:
    keeps_them_out = verb is Verb.SYNTHESIZE and recipe.data.overlap == "drop"
    if verb not in (Verb.TRAIN, Verb.EVAL) and not keeps_them_out:
        return []
    entries, _ = with_validation(recipe)
    recipe = with_values(recipe, {"eval.benchmarks": entries})
    if verb.owns_run:
        return migrations.benchmarks_as_begun(folder, recipe)
    return load_benchmarks(recipe)


def _rows(
    recipe: Recipe, method: Method, questions: Sequence[Question], mix: Sequence[Trajectory]
) -> dict[str, Sequence[object]]:
    """What of the user's files bears on training. A row's other columns do only if it is read."""
    teachers = recipe.teacher, *recipe.teachers.values()
    prompts = [recipe.data.prompt, *(teacher.prompt or "" for teacher in teachers)]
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
    log.info("Student: %s", student.reasoning_note())
    for taught in setup.by_teacher():
        name = f"Teacher {taught.entry}" if taught.entry else "Teacher"
        log.info("%s: %s", name, taught.chat("teacher").reasoning_note())
    if setup.verb is Verb.TRAIN and not setup.written.train.learning_rate:
        log.info("The learning rate for this student is %.3g.", setup.recipe.train.learning_rate)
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
