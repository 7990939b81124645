"""Finding a mistake in any arm before the first run starts, and a study's dry run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from motab_train.config.settings import Recipe
from motab_train.config.study import Study
from motab_train.errors import UserError
from motab_train.evaluation.scoring import QuestionFile
from motab_train.planning import Machine
from motab_train.run import resume
from motab_train.run.checks import check_folder
from motab_train.run.placing import check_fit, place_on
from motab_train.run.preflight import examine
from motab_train.run.resources import this_machine
from motab_train.run.setup import Setup, Verb
from motab_train.run.sources import count_questions, count_responses, locate
from motab_train.store.migrations import recipe_as_begun, study_as_begun
from motab_train.store.reader import benchmark_name
from motab_train.store.run_dir import RunDir
from motab_train.study.schema import MEAN
from motab_train.study.tuning import stored_values
from motab_train.utils import console


def check_study(study: Study, weights: bool = True) -> None:
    """Each arm gets all of a run's checks, and each of its settings the cheap ones."""
    _check_benchmarks(study)
    compared = compared_benchmarks(study)
    baseline = next(iter(study.arms))
    setups = {}
    for arm in study.arms:
        with _about(arm):
            seed = study.tuning_seeds()[0]
            trials = [study.trial(arm, point, seed) for point in study.points() if point]
            for trial in trials[1:]:
                check_fit(trial, Verb.TRAIN)
            if trials:
                _check_run(recipe_as_begun(trials[0]), weights)
            first = study.points()[0]
            folder = study.run_folder(arm, study.seeds[0])
            tuned = stored_values(RunDir(folder), first) or first
            recipe = study.run(arm, study.seeds[0], tuned)
            setups[arm] = _check_run(recipe_as_begun(recipe), weights)
            for name in compared:
                _check_scored_alike(setups[arm], setups[baseline], name)


def compared_benchmarks(study: Study) -> list[str]:
    """The names of the recipe's, less any that tuning uses, whose scores the choice flatters."""
    baseline = study.first_run(next(iter(study.arms)))
    tuned_on = _tuned_on(study)
    entries = [entry for entry in baseline.eval.benchmarks if _place(entry) not in tuned_on]
    return [benchmark_name(entry) for entry in entries]


def dry_run(study: Study, machine: Machine | None) -> str:
    """With a machine, only what `plan` can check without the questions and the tokenizers."""
    study = study_as_begun(study)
    if machine is None:
        check_study(study, weights=False)
    _check_benchmarks(study)
    lines = []
    total = 0.0
    unknown = False  # whether some run has no estimate
    for arm in study.arms:
        first = study.points()[0]
        runs = study.trials(arm)
        runs += [study.run(arm, seed, first) for seed in study.seeds]
        with _about(arm):
            for recipe in runs:
                seconds = _seconds(recipe, machine)
                folder = RunDir(Path(recipe.output_dir))
                info = folder.info()
                if info and info.has_finished(recipe.rounds):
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
    stages = check_fit(recipe, Verb.TRAIN) if machine is None else place_on(recipe, machine)
    problems = [problem for placed in stages for problem in placed.plan.problems]
    if problems:
        raise UserError("\n".join(problems))
    if not stages[0].plan.job.machine.cuda:
        return None
    responses = count_responses(stages[0].recipe)
    each = [placed.plan.seconds(count_questions(placed.recipe), responses) for placed in stages]
    return None if None in each else sum(filter(None, each))


def _check_run(recipe: Recipe, weights: bool) -> Setup:
    check_folder(RunDir(Path(recipe.output_dir)), Verb.TRAIN)
    stages = examine(recipe, check_fit(recipe, Verb.TRAIN), Verb.TRAIN, weights)
    try:
        resume.changed_inputs(stages)
    except UserError as error:
        raise UserError(
            f"{error}\n  - give the arm a new name, to run it beside the old one"
        ) from None
    return stages[0].setup


def _check_benchmarks(study: Study) -> None:
    """What the names alone can show."""
    names = {}
    tuned_on = _tuned_on(study)
    for arm in study.arms:
        entries = study.first_run(arm).eval.benchmarks
        if not entries:
            raise UserError(f"The arm '{arm}' has no eval.benchmarks to be compared on. Set one.")
        names[arm] = sorted(map(benchmark_name, entries))
        if _place(entries[0]) in tuned_on:
            raise UserError(
                f"The study would tune on {benchmark_name(entries[0])}, on which it also compares. "
                "Give tune.benchmark other questions."
            )
    baseline, expected = next(iter(names.items()))
    for arm, own in names.items():
        if own != expected:
            raise UserError(
                f"The arms would be compared on different benchmarks: '{baseline}' on "
                f"{', '.join(expected)}, and '{arm}' on {', '.join(own)}. Put eval.benchmarks "
                "under `set`."
            )
    if MEAN in expected:
        raise UserError(f"A study calls its benchmarks' average '{MEAN}'. Rename that benchmark.")


def _tuned_on(study: Study) -> set[Path]:
    if not study.grid:
        return set()
    trials = [study.trial(arm, study.points()[0], study.tuning_seeds()[0]) for arm in study.arms]
    return {_place(trial.eval.benchmarks[0]) for trial in trials}


def _place(entry: str) -> Path:
    return Path(locate(entry)).resolve()


def _check_scored_alike(setup: Setup, baseline: Setup, benchmark: str) -> None:
    """By content. An arm may word the questions in its own way, and sample as it likes."""
    own, theirs = _questions(setup, benchmark), _questions(baseline, benchmark)
    if own != theirs:
        counts = f"{len(own):,} against {len(theirs):,}"
        how = counts if len(own) != len(theirs) else "their texts or answers differ"
        raise UserError(
            f"It would be scored on other questions of {benchmark} than the baseline ({how}). "
            "Put eval.limit, eval.benchmarks and the keys for reading them under `set`."
        )
    if _grading(setup, benchmark) != _grading(baseline, benchmark):
        raise UserError(
            f"Its answers to {benchmark} would be judged by another grader than the baseline's. "
            "Put grader and eval.grading_seconds under `set`."
        )


def _questions(setup: Setup, name: str) -> list[tuple[object, ...]]:
    items = [item for own in setup.benchmarks if own.name == name for item in own.items]
    return [(item.question, item.answer, item.instructions) for item in items]


def _grading(setup: Setup, name: str) -> list[object]:
    """A user's grader judges only their own files, and may read any of a row's columns."""
    grading: list[object] = [setup.recipe.eval.grading_seconds]
    for benchmark in setup.benchmarks:
        if benchmark.name == name and setup.whole.grader and isinstance(benchmark, QuestionFile):
            grading += [setup.grading, [item.row for item in benchmark.items]]
    return grading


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
