"""A study's runs, one after another on the same engines."""

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.config.recipe import stages_of
from motab_train.config.settings import Recipe
from motab_train.config.study import Study, plain
from motab_train.engines.environment import (
    defer_garbage_collection,
    require_vllm,
    set_rank_environment,
)
from motab_train.errors import Diverged, NothingToTrain, UserError
from motab_train.run.checks import check_folder
from motab_train.run.launch import logged, run_on
from motab_train.run.placing import check_fit, place
from motab_train.run.preflight import prepare
from motab_train.run.resources import keep_rank, this_machine
from motab_train.run.run import Run
from motab_train.run.setup import Setup, Verb
from motab_train.store.digests import code_digest
from motab_train.store.migrations import recipe_as_begun, study_as_begun
from motab_train.store.run_dir import Change, RunDir, RunInfo
from motab_train.study import costs, tuning
from motab_train.study.checks import check_study, compared_benchmarks
from motab_train.study.comparison import ArmRuns, write_comparison
from motab_train.study.presentation import comparison_text
from motab_train.study.sharing import share_results, share_stages
from motab_train.study.supervisor import Progress
from motab_train.utils.console import is_main_rank

if TYPE_CHECKING:
    from motab_train.run.engines import Engines

log = logging.getLogger(__name__)

_RANK_VARIABLES = ("RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE")


def work(study: Study) -> None:
    """Returns when the study is done, or when its next run needs another student engine."""
    require_vllm()
    set_rank_environment()
    defer_garbage_collection()
    study = study_as_begun(study)
    schedule = Schedule(study, Progress.of(study))
    with logged(RunDir(study.folder)):
        if is_main_rank() and schedule.progress.arm is None:
            check_study(study)
        if this_machine().cuda:
            arm = schedule.progress.arm or next(iter(study.arms))
            if not keep_rank(place(study.first_run(arm), Verb.TRAIN)[0].plan.job):
                return  # this rank's GPU is the teacher's

        # torch must not be imported before the environment is set.
        from motab_train.distributed.world import World
        from motab_train.run.engines import Engines

        world = World()
        with world.watching_peers(), closing(Engines(world)) as engines:
            work_on(engines, schedule)


def work_on(engines: "Engines", schedule: "Schedule") -> None:
    world = engines.world
    with closing(schedule.runs(engines)) as runs:
        for setup in iter(lambda: world.on_main(lambda: next(runs, None)), None):
            try:
                with logged(setup.folder):
                    run_on(engines, setup, _train)
            except (Diverged, NothingToTrain) as error:  # these leave the engines sound
                world.on_main(partial(schedule.fail, setup.folder.path, str(error)))


def _train(run: Run) -> None:
    from motab_train.run.rounds import train  # slow, so it waits until the teacher is starting

    train(run)


class _OtherEngine(Exception):
    """The next run needs a student engine that this process cannot have."""


class Schedule:
    """Rank 0's view: which run is next, and the comparison when none is."""

    def __init__(self, study: Study, progress: Progress) -> None:
        self.study = study
        self.progress = progress
        self.launched = {name: os.environ[name] for name in _RANK_VARIABLES if name in os.environ}
        self.first_arm = progress.arm  # the one for which this process was started
        self.choices: dict[str, tuning.Choice] = {}

    def runs(self, engines: "Engines") -> Generator[Setup, None, None]:
        try:
            for arm in self.study.arms:
                yield from self._runs_of(arm, engines)
        except _OtherEngine:
            log.info("The arm '%s' needs another student engine.", self.progress.arm)
        else:
            self._compare()
        self.progress.running = None
        self.progress.save(self.study)

    def fail(self, folder: Path, message: str) -> None:
        log.error("%s has failed, and the study goes on without it: %s", folder, message)
        self.progress.failed[str(folder)] = message

    def _runs_of(self, arm: str, engines: "Engines") -> Iterator[Setup]:
        study, failed = self.study, self.progress.failed
        for trial in study.trials(arm):
            yield from self._run(arm, trial, engines)
        self.choices[arm] = tuning.choose(study, arm, failed)
        best = self.choices[arm].best
        if best is None:
            for folder in self._folders(arm):
                failed[str(folder)] = "Every setting of its arm's grid failed in tuning."
            return
        for seed in study.seeds:
            recipe = study.run(arm, seed, best)
            tuning.set_aside_if_tuned_otherwise(recipe, best)
            yield from self._run(arm, recipe, engines)

    def _run(self, arm: str, recipe: Recipe, engines: "Engines") -> Iterator[Setup]:
        """Yields the run's setup, with its folder locked, unless there is nothing to do."""
        folder = RunDir(Path(recipe.output_dir))
        if str(folder.path) in self.progress.failed:
            return
        self.progress.running = str(folder.path)
        self.progress.arm = arm
        self.progress.save(self.study)
        log.info("\n== %s", folder.path.relative_to(self.study.folder))
        with ExitStack() as stack:
            try:
                check_folder(folder, Verb.TRAIN)
                recipe = recipe_as_begun(recipe)
                with self._as_launched():
                    placed = check_fit(recipe, Verb.TRAIN)
                stack.enter_context(folder.locked())
                self._check_code(recipe)
                before = folder.info()
                costs.keep_earlier_settings(folder)
                setup = prepare(recipe, placed, Verb.TRAIN)
                if setup and share_stages(setup, self.study.folder):
                    setup = prepare(recipe, placed, Verb.TRAIN)
                _record_extension(folder, before)
            except UserError as error:
                self.fail(folder.path, str(error))
                return
            if setup is None:
                return

            failure = _standing_failure(folder)
            same_ranks = setup.plan.job.ranks == engines.world.size
            if failure:
                self.fail(folder.path, failure)
            elif not engines.can_serve(setup):
                raise _OtherEngine
            elif same_ranks:
                if not setup.finished:
                    costs.note_settings(folder, recipe)
                share_results(setup, self.study.folder)
                yield setup
            elif arm == self.first_arm:  # a new process would be placed in the same way
                self.fail(folder.path, "Its tuned keys change how the GPUs are divided.")
            else:
                raise _OtherEngine

    def _check_code(self, recipe: Recipe) -> None:
        """An edit in the middle of a study would give an arm's seeds two versions."""
        recipes = [recipe, *(stage.recipe for stage in stages_of(recipe))]
        names = [name for one in recipes for name in (one.method, one.grader, one.loss.kind)]
        for name in filter(None, names):
            now = code_digest(name)
            if self.progress.code.setdefault(name, now) != now:
                raise UserError(f"{name} was edited while the study ran. Put it back.")

    def _folders(self, arm: str) -> list[Path]:
        return [self.study.run_folder(arm, seed) for seed in self.study.seeds]

    def _compare(self) -> None:
        study = self.study
        self.progress.running = None
        self.progress.save(study)
        given = {}
        notes = []
        for arm, choice in self.choices.items():
            folders = self._folders(arm)
            given[arm] = ArmRuns(folders, plain(study.arms[arm]), choice.grid)
            notes += choice.notes
            for folder in folders:
                notes += _notes_on_changes(RunDir(folder))
        failed = {Path(folder): why for folder, why in self.progress.failed.items()}
        benchmarks = compared_benchmarks(study)
        arms = write_comparison(study.folder, given, study.seeds, benchmarks, failed, notes)
        log.info("\n%s\n", comparison_text(arms))
        for note in notes:
            log.warning("%s", note)
        log.info("The figures are in %s.", study.folder / "comparison.html")
        self.progress.done = True

    @contextmanager
    def _as_launched(self) -> Iterator[None]:
        """A plan is for all the GPUs, even those whose ranks have left them to a teacher."""
        now = {name: os.environ[name] for name in self.launched}
        os.environ.update(self.launched)
        try:
            yield
        finally:
            os.environ.update(now)


def _notes_on_changes(folder: RunDir) -> list[str]:
    info = folder.info()
    if info is None:
        return []
    notes = []
    for change in info.changes:
        what = "; ".join(change.what)
        if 0 < info.finished_rounds < change.round:
            notes.append(f"{folder.path} has the scores and costs from before a change: {what}.")
        else:
            notes.append(f"{folder.path} changed its inputs in round {change.round}: {what}.")
    return notes


def _record_extension(folder: RunDir, before: RunInfo | None) -> None:
    """An extended run has a stage more than one that is added to the study."""
    record = folder.record()
    for last in record.extended_after:
        if before and last not in before.extended_after:
            what = [f"rounds was raised from {last}, which added a stage"]
            change = Change(last + 1, folder.position().total_steps, what)
            folder.update_info(changes=[*folder.record().changes, change])


def _standing_failure(folder: RunDir) -> str:
    """Why the run stopped, if nothing has changed since that could mend it."""
    pause = folder.record().pause
    if pause and folder.position().total_steps == pause.step:
        return pause.message
    return ""
