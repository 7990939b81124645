"""Finding a mistake in any arm before the first run starts, and a study's dry run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from motab_train.config.settings import Recipe
from motab_train.config.study import Study
from motab_train.errors import UserError
from motab_train.methods import find_method
from motab_train.planning import Machine, make_plan
from motab_train.run import resume
from motab_train.run.checks import check_folder, check_keys
from motab_train.run.preflight import check_fit, examine
from motab_train.run.resources import this_machine
from motab_train.run.setup import Verb
from motab_train.run.sources import count_questions, count_responses, locate, located
from motab_train.store.migrations import recipe_as_begun
from motab_train.store.reader import benchmark_name
from motab_train.store.run_dir import RunDir
from motab_train.study.tuning import stored_values
from motab_train.utils import console


def check_study(study: Study, weights: bool = True) -> None:
    """Each arm gets all of a run's checks, and each of its settings the cheap ones."""
    _check_benchmarks(study)
    for arm in study.arms:
        with _about(arm):
            trials = [trial for _, trial in study.trials(arm)]
            for trial in trials[1:]:
                check_fit(trial, Verb.TRAIN)
            first = study.points()[0]
            folder = Path(study.first_run(arm).output_dir)
            tuned = stored_values(RunDir(folder), first) or first
            for recipe in (*trials[:1], study.run(arm, study.seeds[0], tuned)):
                _check_run(recipe_as_begun(recipe), weights)


def dry_run(study: Study, machine: Machine | None) -> str:
    """With a machine, only what `plan` can check without the questions and the tokenizers."""
    if machine is None:
        check_study(study, weights=False)
    _check_benchmarks(study)
    lines = []
    total = 0.0
    unknown = False  # whether some run has no estimate
    for arm in study.arms:
        first = study.points()[0]
        runs = [trial for _, trial in study.trials(arm)]
        runs += [study.run(arm, seed, first) for seed in study.seeds]
        with _about(arm):
            for recipe in runs:
                seconds = _seconds(recipe, machine)
                folder = RunDir(Path(recipe.output_dir))
                info = folder.info()
                if info and info.finished_rounds >= recipe.rounds:
                    lines.append(f"{folder.path}  finished")
                elif seconds is None:
                    unknown = True
                    lines.append(str(folder.path))
                else:
                    total += seconds
                    lines.append(f"{folder.path}  {seconds / 3600:.1f} h")
    time = f"By `plan`, those that are left take {total / 3600:,.1f} h, before what they share."
    if unknown:
        time = "For the time that they take on GPUs, add --gpus N."
        if (machine or this_machine()).cuda:
            time = "The number of questions is not known. For the time, add data.limit=N."
    return "\n".join([*lines, f"{len(lines)} runs. {time}"])


def _seconds(recipe: Recipe, machine: Machine | None) -> float | None:
    if machine is None:
        here, plan = check_fit(recipe, Verb.TRAIN)
    else:
        method = find_method(recipe.method)
        check_keys(method, recipe)
        here = located(recipe, teacher=method.needs_teacher, questions=False)
        plan = make_plan(here, machine, teacher=method.needs_teacher)
        if not plan.fits:
            raise UserError("\n".join(plan.problems))
    if not plan.job.machine.cuda:
        return None
    return plan.seconds(count_questions(here), count_responses(here))


def _check_run(recipe: Recipe, weights: bool) -> None:
    check_folder(RunDir(Path(recipe.output_dir)), Verb.TRAIN)
    here, plan = check_fit(recipe, Verb.TRAIN)
    method = find_method(recipe.method)
    setup, questions, _ = examine(recipe, here, plan, Verb.TRAIN, method, weights)
    try:
        resume.changed_inputs(setup.folder, setup.fingerprint, setup.written, method, questions)
    except UserError as error:
        raise UserError(
            f"{error}\n  - give the arm a new name, to run it beside the old one"
        ) from None


def _check_benchmarks(study: Study) -> None:
    firsts = set()
    for arm in study.arms:
        recipe = study.first_run(arm)
        if not recipe.eval.benchmarks:
            raise UserError(f"The arm '{arm}' has no eval.benchmarks to be compared on. Set one.")
        test = locate(recipe.eval.benchmarks[0])
        firsts.add(test)
        if study.grid:
            validation = locate(study.trial(arm, study.points()[0]).eval.benchmarks[0])
            if Path(validation).resolve() == Path(test).resolve():
                raise UserError(
                    f"The study would tune on {benchmark_name(test)}, on which it also compares. "
                    "Give tune.benchmark other questions."
                )
    if len(firsts) > 1:
        raise UserError(f"The arms would be compared on different benchmarks: {sorted(firsts)}.")


@contextmanager
def _about(arm: str) -> Iterator[None]:
    """Names the arm in a failure, and shows each of its warnings once."""
    seen: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if record.levelno < logging.WARNING or text in seen:
            return False
        seen.add(text)
        record.msg, record.args = f"{arm}: {text}", ()
        return True

    for handler in console.log.handlers:
        handler.addFilter(is_news)
    try:
        yield
    except UserError as error:
        named = str(error).startswith("In the arm")
        raise UserError(str(error) if named else f"In the arm '{arm}': {error}") from None
    finally:
        for handler in console.log.handlers:
            handler.removeFilter(is_news)
