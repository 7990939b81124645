"""Finding a mistake in any arm before the first run starts, and a study's dry run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.methods import find_method
from motab_train.planning import Machine, make_plan
from motab_train.run import checks, resume
from motab_train.run.checks import check_folder
from motab_train.run.preflight import Verb, check_fit, examine, uses_teacher
from motab_train.run.resources import this_machine
from motab_train.run.sources import count_questions, count_responses, locate, located
from motab_train.store.continuity import as_begun
from motab_train.store.reader import benchmark_name
from motab_train.store.run_dir import RunDir
from motab_train.study.file import Study
from motab_train.study.tuning import stored_values
from motab_train.utils import console


def check_study(study: Study, weights: bool = True) -> None:
    """Each arm gets all of a run's checks, and each of its settings the cheap ones."""
    _check_benchmarks(study)
    for arm in study.arms:
        with _about(arm):
            trials = [study.trial(arm, point) for point in study.points() if point]
            for trial in trials[1:]:
                check_fit(trial, Verb.TRAIN)
            first = study.points()[0]
            folder = Path(study.run(arm, study.seeds[0], first).output_dir)
            tuned = stored_values(RunDir(folder), first) or first
            for recipe in (*trials[:1], study.run(arm, study.seeds[0], tuned)):
                _check_run(as_begun(recipe), weights)


def dry_run(study: Study, machine: Machine | None) -> str:
    """With a machine, only what `plan` can check without the questions and the tokenizers."""
    if machine is None:
        check_study(study, weights=False)
    _check_benchmarks(study)
    lines, total, unknown = [], 0.0, 0
    for arm in study.arms:
        first = study.points()[0]
        runs = [study.trial(arm, point) for point in study.points() if point]
        runs += [study.run(arm, seed, first) for seed in study.seeds]
        with _about(arm):
            for recipe in runs:
                seconds, run = _seconds(recipe, machine), RunDir(Path(recipe.output_dir))
                finished = (info := run.info()) and info.finished_rounds >= recipe.rounds
                total += 0 if finished else seconds or 0
                unknown += seconds is None and not finished
                hours = "" if seconds is None else f"  {seconds / 3600:.1f} h"
                lines.append(f"{run.path}{'  finished' if finished else hours}")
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
        teacher = uses_teacher(recipe, Verb.TRAIN)
        checks.check_keys(find_method(recipe.method), recipe)
        plan = make_plan(
            here := located(recipe, teacher=teacher, questions=False), machine, teacher=teacher
        )
        if not plan.fits:
            raise UserError("\n".join(plan.problems))
    return (
        plan.seconds(count_questions(here), count_responses(here))
        if plan.job.machine.cuda
        else None
    )


def _check_run(recipe: Recipe, weights: bool) -> None:
    check_folder(RunDir(Path(recipe.output_dir)), Verb.TRAIN.value)
    setup, questions, _ = examine(recipe, *check_fit(recipe, Verb.TRAIN), Verb.TRAIN, weights)
    try:
        resume.changes(setup, find_method(recipe.method), questions)
    except UserError as error:
        raise UserError(
            f"{error}\n  - give the arm a new name, to run it beside the old one"
        ) from None


def _check_benchmarks(study: Study) -> None:
    firsts = set()
    for arm in study.arms:
        recipe = study.run(arm, study.seeds[0], study.points()[0])
        if not recipe.eval.benchmarks:
            raise UserError(f"The arm '{arm}' has no eval.benchmarks to be compared on. Set one.")
        firsts.add(test := locate(recipe.eval.benchmarks[0]))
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
        new = record.levelno >= logging.WARNING and (text := record.getMessage()) not in seen
        if new:
            seen.add(text)
            record.msg, record.args = f"{arm}: {text}", ()
        return new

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
