"""From a recipe to running ranks, for every verb that needs an engine."""

import logging
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING

from motab_train.config.settings import Recipe
from motab_train.engines.environment import (
    defer_garbage_collection,
    require_vllm,
    set_rank_environment,
)
from motab_train.errors import Interrupted, RunError, UserError
from motab_train.run.checks import check_folder
from motab_train.run.placing import check_fit, place
from motab_train.run.preflight import download_models, prepare
from motab_train.run.resources import keep_rank, this_machine
from motab_train.run.run import Run, running
from motab_train.run.setup import Setup, Verb
from motab_train.store.migrations import recipe_as_begun
from motab_train.store.run_dir import RunDir
from motab_train.utils.console import chatter_to, is_main_rank
from motab_train.utils.files import expand_home
from motab_train.utils.machine import advice_for

if TYPE_CHECKING:
    from motab_train.run.engines import Engines

log = logging.getLogger(__name__)


def launch(verb: Verb, written: Recipe, work: Callable[[Run], None]) -> None:
    """Rank 0 checks the run and prepares its folder. Then every rank does `work`."""
    require_vllm()
    set_rank_environment()
    defer_garbage_collection()  # until the engine has loaded
    folder = RunDir(expand_home(written.output_dir, "output_dir"))
    if verb.owns_run:
        written = recipe_as_begun(written)
    with ExitStack() as stack:
        setup = None
        if is_main_rank():
            check_folder(folder, verb)
            placed = check_fit(written, verb)
            stack.enter_context(folder.locked())
            keep_rank(placed[0].plan.job)
            stack.enter_context(logged(folder))
            setup = prepare(written, placed, verb)
            if setup is None and os.environ.get("WORLD_SIZE", "1") == "1":
                return
        elif _has_a_student(written, verb):
            stack.enter_context(logged(folder))
        else:
            return

        # torch must not be imported before the environment is set.
        from motab_train.distributed.world import World
        from motab_train.run.engines import Engines

        world = World()
        setup = world.share(setup)
        if setup:
            with world.watching_peers(), closing(Engines(world)) as engines:
                run_on(engines, setup, work)


def run_on(engines: "Engines", setup: Setup, work: Callable[[Run], None]) -> None:
    """Does `work` on engines that may have served other runs. Every rank must call this."""
    world, folder = engines.world, setup.folder
    if not all(world.gather((folder.path / ".lock").exists())):
        raise UserError(f"Every machine must see {folder.path}. Put it on a shared file system.")
    leads_other_machine = world.rank > 0 and world.local_rank == 0
    world.each(lambda: download_models(setup) if leads_other_machine else None)
    log.info("Loading the models. The libraries' own output goes to %s.", folder.log("*"))
    round = world.on_main(folder.rounds_done) + 1 if setup.verb.owns_run else 1
    stage = setup.at(round)
    if stage.uses_teacher and not setup.finished:
        engines.choose_teacher(stage.first_part(), round)  # now, so that its imports overlap ours
    with running(setup, engines) as run:
        work(run)
    world.barrier()  # another rank may still be using this rank's teacher


@contextmanager
def logged(folder: RunDir) -> Iterator[None]:
    """Sends the libraries' output to this rank's log, with the traceback of any failure."""
    path = folder.log(f"rank_{os.environ.get('RANK', '0')}")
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


def _has_a_student(recipe: Recipe, verb: Verb) -> bool:
    """Whether this rank's GPU is not a teacher's. It must know that before the ranks meet."""
    if not this_machine().cuda:
        return True
    return keep_rank(place(recipe, verb)[0].plan.job)
