"""Everything that can be found wrong before a model loads. It runs on rank 0 alone."""

import datetime
import logging
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from pathlib import Path

from motab_train.config.hf_overrides import overridden, read_config
from motab_train.config.recipe import flatten, with_values
from motab_train.config.settings import Recipe
from motab_train.data import Question, recipe_questions
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import Benchmark, load_benchmarks, overlap
from motab_train.grading.grader import Grader
from motab_train.methods import METHODS, Method, find_method
from motab_train.methods.keys import grades
from motab_train.planning import Plan, check_access, make_plan
from motab_train.planning.plan import plans
from motab_train.planning.render import choices
from motab_train.run import checks, fingerprint, resume
from motab_train.run.checks import routes
from motab_train.run.resources import check_disk, check_shared_memory, this_machine
from motab_train.run.setup import Setup
from motab_train.run.sources import built_in_name, located, named_models, with_validation
from motab_train.store import continuity, migrations
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory
from motab_train.training.kernels import choose_kernels
from motab_train.utils import machine as gpu
from motab_train.utils.hub import model_folder, pinned

__all__ = ["Setup", "Verb", "check_fit", "placed", "prepare", "uses_teacher"]

log = logging.getLogger(__name__)


class Verb(Enum):
    TRAIN = "train"
    SYNTHESIZE = "synthesize"
    EVAL = "eval"
    CALIBRATE = "calibrate"
    ANALYZE = "analyze"

    @property
    def owns_run(self) -> bool:
        """Whether it writes the rounds, and so must match the recipe that began them."""
        return self in (Verb.TRAIN, Verb.SYNTHESIZE)


def uses_teacher(recipe: Recipe, verb: Verb) -> bool:
    return find_method(recipe.method).needs_teacher if verb.owns_run else verb is not Verb.EVAL


def placed(written: Recipe, verb: Verb) -> tuple[Recipe, Plan]:
    teacher = uses_teacher(written, verb)
    recipe = located(written, teacher=teacher, questions=verb is not Verb.EVAL)
    own_gpus = max(entry.gpus or 0 for entry in (recipe.teacher, *recipe.teachers.values()))
    machine = this_machine(own_gpus if teacher else 0)
    return recipe, make_plan(recipe, machine, teacher=teacher, training=verb is Verb.TRAIN)


def check_fit(written: Recipe, verb: Verb) -> tuple[Recipe, Plan]:
    """Needs only the models' configs, and writes nothing."""
    if verb is Verb.EVAL and not (written.eval.benchmarks or written.eval.validation):
        raise UserError("There is nothing to evaluate on. Add eval.benchmarks=[math500], say.")
    recipe, plan = placed(written, verb)
    if not plan.fits:
        raise UserError("\n".join(plan.problems))
    if plan.job.machine.cuda and plan.teachers_per_node and not plan.job.teacher_gpus:
        gpu.check_sharing()
    check_shared_memory(plan.job)
    check_disk(plan.job, RunDir(Path(recipe.output_dir).expanduser()))
    for choice in choices(plan.job):
        log.info("%s", choice)
    for note in plan.notes:
        log.warning("%s", note)
    for key, (model, local) in named_models(recipe, uses_teacher(written, verb)).items():
        if local:
            check_access(model, key)
    return with_values(recipe, {"max_length": plan.max_length}), plan


def prepare(written: Recipe, recipe: Recipe, plan: Plan, verb: Verb) -> Setup | None:
    """Call with the folder locked. None means that the run has already finished."""
    setup, questions, mix = examine(written, recipe, plan, verb)
    if verb.owns_run:
        setup = resume.record(setup, find_method(recipe.method), questions, mix)
        # With every round written, a teacher (or its server) need not be there any more.
        if all(setup.run.trajectories(n + 1).exists() for n in range(recipe.rounds)):
            setup = replace(setup, uses_teacher=False)
    if verb is Verb.TRAIN:
        with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
            if (left := resume.progress(setup, grader)) is None:
                return None
        setup = replace(left, uses_teacher=left.uses_teacher and not left.finished)
    download(setup)
    _introduce(setup, verb)
    return setup


def examine(
    written: Recipe, recipe: Recipe, plan: Plan, verb: Verb, weights: bool = True
) -> tuple[Setup, list[Question], list[Trajectory]]:
    """All the checks. It writes nothing, and without `weights` downloads and reads none."""
    run, method = RunDir(Path(recipe.output_dir).expanduser()), find_method(recipe.method)
    if verb.owns_run:
        checks.check_keys(method, written)
    _check_settings(recipe, plan, verb)
    written, info = with_values(written, {"max_length": plan.max_length}), run.info()
    date = datetime.date.fromisoformat(info.date) if info else datetime.date.today()
    revisions = dict(info.revisions) if info and run.has_results() else {}
    teacher = uses_teacher(recipe, verb)
    with pinned(revisions):
        questions = [] if verb is Verb.EVAL else _questions(written, recipe, run, verb)
        numbered, loadable = list(enumerate(questions)), _with_folders(recipe, teacher)
        setup = Setup(written, loadable, plan, run, teacher, numbered, [], date, "")
        if teacher and recipe.teachers:
            each = plans(recipe, plan.job.machine, verb is Verb.TRAIN)
            setup = replace(setup, plans=each, routes=routes(recipe, questions))
        if verb.owns_run:
            checks.check_answers(method, recipe, questions)
            for own in map(setup.taught_by, setup._entries if teacher else ()):
                checks.check_pair(method, recipe, own.chat("student"), own.chat("teacher"))
        mix = checks.mixed_samples(recipe, setup.chat("student")) if verb is Verb.TRAIN else []
        models = {
            k: (name, here and weights) for k, (name, here) in named_models(recipe, teacher).items()
        }
        setup = replace(
            setup,
            questions=checks.usable(setup) if questions else [],
            benchmarks=_benchmarks(recipe, run, verb, questions),
            inputs=fingerprint.fingerprint(written, models, _rows(recipe, method, questions, mix)),
            revisions=revisions,
        )
    return setup, questions, mix


def _with_folders(recipe: Recipe, teacher: bool) -> Recipe:
    """A hub model becomes the folder of its commit, so that whatever loads it gets that one."""
    named = flatten(recipe.model_dump())
    keys = [key for key in named_models(recipe, teacher) if named[key] != "self"]
    return with_values(recipe, {key: str(model_folder(named[key], weights=False)) for key in keys})


def _check_settings(recipe: Recipe, plan: Plan, verb: Verb) -> None:
    engines = (recipe.student, recipe.teacher, *recipe.teachers.values())
    if arguments := [name for settings in engines for name in settings.engine_args]:
        from motab_train.engines.engine import check_argument_names  # slow to import

        check_argument_names(arguments)
    if verb is Verb.TRAIN:
        choose_kernels(recipe.train, plan.job.machine.cuda, plan.dtype)
    if verb is Verb.TRAIN and recipe.train.sequence_parallel > 1:
        from motab_train.training.sequence_parallel import check_split

        config = read_config(recipe.student.model, recipe.trust_remote_code)
        config = overridden(config, recipe.student.hf_overrides)
        check_split(config, plan.job.ranks, recipe.train.sequence_parallel)
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        grader.check()


def _questions(written: Recipe, recipe: Recipe, run: RunDir, verb: Verb) -> list[Question]:
    kept = continuity.reusable_questions(run, written, recipe.data.path) if verb.owns_run else None
    if kept is not None:
        log.info("Using the questions kept in %s.", run.path)
        return kept
    read = partial(recipe_questions, recipe, built_in_name(written.data.path))
    return (
        migrations.kept_questions(run, read, written, Path(recipe.data.path))
        if verb.owns_run
        else read()
    )


def _rows(
    recipe: Recipe, method: Method, questions: Sequence[Question], mix: Sequence[Trajectory]
) -> dict[str, Sequence[object]]:
    """What of the user's files bears on training. A row's other columns do only if it is read."""
    prompts = [
        recipe.data.prompt,
        *(t.prompt or "" for t in (recipe.teacher, *recipe.teachers.values())),
    ]
    own_code = recipe.method not in METHODS or (recipe.grader and grades(method, recipe))
    whole = own_code or recipe.teachers or any("{row." in prompt for prompt in prompts)
    rows: dict[str, Sequence[object]] = {}
    if questions:
        rows["data.path"] = questions if whole else [replace(q, row={}) for q in questions]
    if mix:
        rows["train.mix.path"] = [(sample.prompt_length, sample.token_ids) for sample in mix]
    return rows


def _benchmarks(
    recipe: Recipe, run: RunDir, verb: Verb, questions: Sequence[Question]
) -> list[Benchmark]:
    if verb not in (Verb.TRAIN, Verb.EVAL):
        return []
    recipe = with_values(recipe, {"eval.benchmarks": with_validation(recipe)[0]})
    as_first = verb is Verb.TRAIN and run.is_from_first_release()
    benchmarks = (
        migrations.benchmarks_as_first_asked(run, recipe) if as_first else load_benchmarks(recipe)
    )
    for benchmark in benchmarks:
        if both := overlap(questions, benchmark):
            log.warning(
                "%d training question(s) are also in the benchmark %s: %s.",
                *(len(both), benchmark.name, checks.some(both)),
            )
    return benchmarks


def download(setup: Setup) -> None:
    """Each machine does this for itself."""
    named = located(setup.written, teacher=setup.uses_teacher, questions=False)
    with pinned(setup.revisions):
        for model, local in named_models(named, setup.uses_teacher).values():
            model_folder(model, weights=local)


def _introduce(setup: Setup, verb: Verb) -> None:
    from motab_train.chat.end_of_turn import warn_of_unlearned_end

    student, run = setup.chat("student"), setup.run
    log.info("Student: %s", student.reasoning_note())
    for entry in setup._entries if setup.uses_teacher else ():
        name = f"Teacher {entry}" if entry else "Teacher"
        log.info("%s: %s", name, setup.taught_by(entry).chat("teacher").reasoning_note())
    if verb is Verb.TRAIN and setup.recipe.train.lora:
        warn_of_unlearned_end(student, Path(setup.recipe.student.model))
    stored = continuity.stored_recipe(run) if verb is Verb.EVAL and run.has_trained() else None
    if stored and stored.student.model == setup.written.student.model:
        trained = run.kept_student(run.rounds_done()) or run.path / "final"
        log.warning(
            "This scores %s, the UNTRAINED student, and not the one that %s trained. For that, run:"
            "\n  motab-train eval --recipe %s student.model=%s",
            *(setup.written.student.model, run.path, run.path / "recipe.yaml", trained),
        )
