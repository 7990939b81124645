"""From a recipe to running ranks, for every verb that needs an engine."""

import logging
import os
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.config.settings import Recipe
from motab_train.engines.environment import defer_garbage_collection, set_rank_environment
from motab_train.errors import Interrupted, RunError, UserError
from motab_train.grading.grader import Grader
from motab_train.methods import find_method
from motab_train.reporting.metrics import Metrics
from motab_train.run.checks import check_folder
from motab_train.run.preflight import Setup, Verb, check_fit, download, placed, prepare
from motab_train.run.resources import keep_rank, this_machine
from motab_train.store.continuity import as_begun
from motab_train.store.metrics import rewind
from motab_train.store.run_dir import RunDir
from motab_train.utils.console import chatter_to, is_main_rank
from motab_train.utils.machine import advice_for

if TYPE_CHECKING:
    from motab_train.distributed.world import World
    from motab_train.run.engines import Engines

log = logging.getLogger(__name__)


def launch(verb: Verb, recipe: Recipe) -> None:
    set_rank_environment()
    defer_garbage_collection()  # until the engine has loaded
    recipe = as_begun(recipe) if verb.owns_run else recipe
    run = RunDir(Path(recipe.output_dir).expanduser())
    with ExitStack() as stack:
        setup = None
        if is_main_rank():
            check_folder(run, verb.value)
            located, plan = check_fit(recipe, verb)
            stack.enter_context(run.locked())
            keep_rank(plan.job)
        elif not _is_needed(recipe, verb):
            return
        stack.enter_context(logged(run))
        if is_main_rank():
            setup = prepare(recipe, located, plan, verb)
            if setup is None and os.environ.get("WORLD_SIZE", "1") == "1":
                return

        from motab_train.distributed.world import World
        from motab_train.run.engines import Engines

        world = World()
        if setup := world.share(setup):
            with world.watching_peers(), closing(Engines(world)) as engines:
                run_verb(verb, setup, engines)


def _is_needed(recipe: Recipe, verb: Verb) -> bool:
    """Whether this rank's GPU is a student's. It must know that before the ranks meet."""
    return not this_machine().cuda or keep_rank(placed(recipe, verb)[1].job)


def run_verb(verb: Verb, setup: Setup, engines: "Engines") -> None:
    world, recipe, run = engines.world, setup.recipe, setup.run
    if not all(world.gather((run.path / ".lock").exists())):
        raise UserError(f"Every machine must see {run.path}. Put it on a shared file system.")
    world.each(lambda: download(setup) if world.rank and not world.local_rank else None)
    log.info("Loading the models. The libraries' own output goes to %s.", run.log("*"))
    first, round = setup.first_teacher(world.on_main(run.rounds_done) + 1 if verb.owns_run else 1)
    if round is not None:
        engines.choose_teacher(first, round)  # now, so that its imports overlap ours
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        world.each(grader.check)  # like the method, it is read now and not again
        if verb.owns_run:
            method = find_method(recipe.method)
            from motab_train.run.rounds import Run

            with _metrics(setup, world) as metrics:
                (Run.train if verb is Verb.TRAIN else Run.synthesize)(
                    Run(setup, engines, grader, metrics, method)
                )
        else:
            from motab_train.commands import measure

            {
                Verb.EVAL: measure.evaluate_student,
                Verb.CALIBRATE: measure.calibrate,
                Verb.ANALYZE: measure.analyze,
            }[verb](engines, setup, grader)
    world.barrier()  # another rank may still be using this rank's teacher


@contextmanager
def _metrics(setup: Setup, world: "World") -> Iterator[Metrics]:
    from motab_train.reporting.tracking import Tracker

    if not world.is_main:
        yield Metrics()
        return
    run, failed, stopped = setup.run, True, False
    if not setup.finished:
        done = run.rounds_done()
        rewind(run.metrics, max(run.position().total_steps, run.steps_done(done) if done else 0))
    tracker = Tracker(setup.written, run.path, setup.wandb_id)
    try:
        yield Metrics(run.metrics, tracker)
        failed = False
    except Interrupted:
        stopped = True
        raise
    finally:
        tracker.close(failed, preempted=stopped)


@contextmanager
def logged(run: RunDir) -> Iterator[None]:
    """Sends the libraries' output to this rank's log, with the traceback of any failure."""
    path = run.log(f"rank_{os.environ.get('RANK', '0')}")
    with chatter_to(path):
        try:
            yield
        except (UserError, RunError, Interrupted, OSError):
            raise
        except Exception as error:
            traceback.print_exc()
            cause = str(error).strip().partition("\n")[0]
            raise RunError(
                f"{type(error).__name__}: {cause}\nThe traceback is in {path}.{advice_for(error)}"
            ) from error
