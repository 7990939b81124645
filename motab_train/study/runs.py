"""A study's runs, one after another on the same engines."""

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.config.settings import Recipe
from motab_train.engines.environment import defer_garbage_collection, set_rank_environment
from motab_train.errors import Diverged, NothingToTrain, UserError
from motab_train.methods import find_method
from motab_train.run.checks import check_folder
from motab_train.run.launch import logged, run_verb
from motab_train.run.preflight import Verb, check_fit, placed, prepare
from motab_train.run.resources import keep_rank, this_machine
from motab_train.run.setup import Setup
from motab_train.store.continuity import as_begun
from motab_train.store.digests import code_digest
from motab_train.store.run_dir import Change, RunDir, RunInfo
from motab_train.store.targets import folder_of
from motab_train.study import tuning
from motab_train.study.checks import check_study
from motab_train.study.comparison import comparison_text, write_comparison
from motab_train.study.file import Keys, Study, plain
from motab_train.study.supervisor import Progress
from motab_train.utils.console import is_main_rank
from motab_train.utils.files import hard_link

if TYPE_CHECKING:
    from motab_train.run.engines import Engines

log = logging.getLogger(__name__)


def share(setup: Setup, study: Path) -> None:
    """Each result brings its clock, so that a run's time is what it would have taken alone."""
    run, own = setup.run, setup.run.info()
    if own is None or run.has_trained():
        return
    # A round of several batches trains between them.
    is_whole = find_method(setup.recipe.method).batch_questions(setup.recipe) is None
    for file in sorted([*study.glob("*/seed_*/run.json"), *study.glob("*/tuning/*/run.json")]):
        if (theirs := (other := RunDir(file.parent)).info()) is None or other == run:
            continue
        for name in (b.name for b in setup.benchmarks):
            folder = other.round(0) / "eval"
            parts = [folder / f".{name}.seconds", folder / f"{name}.jsonl"]
            if theirs.scores.get(name) == own.scores[name] and _take(parts, other, run):
                log.info("The untrained student's answers to %s are those of %s.", name, other.path)
        whole = other.trajectories(1)
        parts = [
            *whole.parent.glob(".*.seconds"),
            whole.with_name("calibration"),
            folder_of(whole),
            whole,
        ]
        if is_whole and theirs.first_round == own.first_round and _take(parts, other, run):
            log.info("Round 1's samples are those of %s.", other.path)


def _take(parts: list[Path], source: RunDir, run: RunDir) -> bool:
    """The last part is the one that says that the result is complete."""
    places = [run.path / part.relative_to(source.path) for part in parts]
    if places[-1].exists() or not parts[-1].exists():
        return False
    for part, place in zip(parts, places, strict=True):
        if part.exists():
            hard_link(part, place)
    return True


_RANKS = ("RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE")


def work(study: Study) -> None:
    """Returns when the study is done, or when its next run needs another student engine."""
    set_rank_environment()
    defer_garbage_collection()
    schedule = _Schedule(study, Progress.of(study))
    with logged(RunDir(study.folder)):
        if is_main_rank() and schedule.progress.arm is None:
            check_study(study)
        if this_machine().cuda:
            arm = schedule.progress.arm or next(iter(study.arms))
            first = study.run(arm, study.seeds[0], study.points()[0])
            if not keep_rank(placed(first, Verb.TRAIN)[1].job):
                return  # this rank's GPU is the teacher's

        from motab_train.distributed.world import World
        from motab_train.run.engines import Engines

        world = World()
        with (
            world.watching_peers(),
            closing(Engines(world)) as engines,
            closing(schedule.runs(engines)) as runs,
        ):
            while setup := world.on_main(lambda: next(runs, None)):
                try:
                    with logged(setup.run):
                        run_verb(Verb.TRAIN, setup, engines)
                except (Diverged, NothingToTrain) as error:  # these leave the engines sound
                    world.on_main(lambda error=error: schedule.fail(setup.run.path, str(error)))  # type: ignore[misc]


class _OtherEngine(Exception):
    pass


class _Schedule:
    """Rank 0's view: which run is next, and the comparison when none is."""

    def __init__(self, study: Study, progress: Progress) -> None:
        self.study, self.progress = study, progress
        self.launched = {name: os.environ[name] for name in _RANKS if name in os.environ}
        self.served = progress.arm  # the arm for which this process was started

    def runs(self, engines: "Engines") -> Generator[Setup, None, None]:
        study, tuned, notes = self.study, dict[str, Keys](), list[str]()
        try:
            for arm in study.arms:
                trials = [(point, study.trial(arm, point)) for point in study.points() if point]
                for _, trial in trials:
                    yield from self._run(arm, trial, engines)
                if (best := tuning.choose(study, arm, trials, self.progress.failed, notes)) is None:
                    for folder in self._folders(arm):
                        self.progress.failed[str(folder)] = "Every tuning run of its arm failed."
                    continue
                tuned[arm] = best
                for seed in study.seeds:
                    recipe = study.run(arm, seed, best)
                    tuning.set_aside_if_tuned_otherwise(recipe, best)
                    yield from self._run(arm, recipe, engines)
        except _OtherEngine:
            log.info("The arm '%s' needs another student engine.", self.progress.arm)
        else:
            self._compare(tuned, notes)
        self.progress.running = None
        self.progress.save(study)

    def fail(self, folder: Path, message: str) -> None:
        log.error("%s has failed, and the study goes on without it: %s", folder, message)
        self.progress.failed[str(folder)] = message

    def _run(self, arm: str, recipe: Recipe, engines: "Engines") -> Iterator[Setup]:
        """Yields the run's setup, with its folder locked, unless there is nothing to do."""
        run, progress = RunDir(Path(recipe.output_dir)), self.progress
        if str(run.path) in progress.failed:
            return
        progress.running, progress.arm = str(run.path), arm
        progress.save(self.study)
        log.info("\n== %s", run.path.relative_to(self.study.folder))
        with ExitStack() as stack:
            try:
                check_folder(run, Verb.TRAIN.value)
                with self._as_launched():
                    located, plan = check_fit(recipe := as_begun(recipe), Verb.TRAIN)
                stack.enter_context(run.locked())
                self._check_code(recipe)
                before = run.info()
                setup = prepare(recipe, located, plan, Verb.TRAIN)
                _record_extension(run, before, recipe)
            except UserError as error:
                return self.fail(run.path, str(error))
            if setup is None:
                return
            if message := _standing_failure(run):
                return self.fail(run.path, message)
            if not engines.can_serve(setup) or plan.job.ranks != engines.world.size:
                if arm == self.served and engines.can_serve(setup):
                    return self.fail(run.path, "Its tuned keys change how the GPUs are divided.")
                raise _OtherEngine
            share(setup, self.study.folder)
            yield setup

    def _check_code(self, recipe: Recipe) -> None:
        """An edit in the middle of a study would give an arm's seeds two versions."""
        for name in filter(None, (recipe.method, recipe.grader, recipe.loss.kind)):
            if self.progress.code.setdefault(name, now := code_digest(name)) != now:
                raise UserError(f"{name} was edited while the study ran. Put it back.")

    def _folders(self, arm: str) -> list[Path]:
        return [self.study.folder / arm / f"seed_{seed}" for seed in self.study.seeds]

    def _compare(self, tuned: dict[str, Keys], notes: list[str]) -> None:
        study, failed = self.study, {Path(f): why for f, why in self.progress.failed.items()}
        self.progress.running = None
        self.progress.save(study)
        folders = {arm: self._folders(arm) for arm in study.arms}
        for folder in chain.from_iterable(folders.values()):
            for change in info.changes if (info := RunDir(folder).info()) else ():
                what = "; ".join(change.what)
                notes.append(f"{folder} changed its inputs in round {change.round}: {what}.")
        chosen = {arm: plain(tuned.get(arm, {})) for arm in study.arms}
        arms = write_comparison(study.folder, folders, study.seeds, chosen, failed, notes)
        log.info("\n%s\n", comparison_text(arms))
        for note in notes:
            log.warning("%s", note)
        log.info("The figures are in %s.", study.folder / "comparison.html")
        self.progress.done = True

    @contextmanager
    def _as_launched(self) -> Iterator[None]:
        """A plan is for all the GPUs, even those whose ranks have made room for a teacher."""
        now = {name: os.environ[name] for name in self.launched}
        os.environ.update(self.launched)
        try:
            yield
        finally:
            os.environ.update(now)


def _record_extension(run: RunDir, before: RunInfo | None, recipe: Recipe) -> None:
    """An extended run had the shorter schedule at first, unlike one that is added to the study."""
    rounds = int(before.inputs.get("rounds", recipe.rounds)) if before else recipe.rounds
    if rounds < recipe.rounds and run.has_trained() and (info := run.info()):
        what = [f"rounds: {rounds} -> {recipe.rounds}"]
        change = Change(run.rounds_done() + 1, run.position().total_steps, what)
        run._update(changes=[*info.changes, change])


def _standing_failure(run: RunDir) -> str:
    """Why the run stopped, if nothing has changed since that could mend it."""
    info = run.info()
    stands = info and info.pause and run.position().total_steps == info.pause.step
    return info.pause.message if info and info.pause and stands else ""
