"""A run under way: the one object that every phase is handed."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from motab_train.errors import Interrupted
from motab_train.grading.grader import Grader
from motab_train.methods import Method, find_method
from motab_train.reporting.metrics import Metrics
from motab_train.run.setup import Setup
from motab_train.store.metrics import rewind

if TYPE_CHECKING:  # these import torch
    from motab_train.distributed.world import World
    from motab_train.run.engines import Engines


@dataclass(frozen=True, kw_only=True)
class Run(Setup):
    """The recipe, folder and record of its `Setup`, and what each rank opens for itself."""

    # By name. Each is loaded once, so that editing its file does not reach a run that is under way.
    methods: Mapping[str, Method]
    graders: Mapping[str | None, Grader]
    metrics: Metrics
    engines: "Engines"  # borrowed: a study's next run gets the same ones
    # Of this rank, in this start of the run.
    start_id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @property
    def method(self) -> Method:
        return self.methods[self.recipe.method]

    @property
    def grader(self) -> Grader:
        return self.graders[self.recipe.grader]

    @property
    def world(self) -> "World":
        return self.engines.world


@contextmanager
def running(setup: Setup, engines: "Engines") -> Iterator[Run]:
    """Every rank must call this."""
    world, seconds = engines.world, setup.whole.eval.grading_seconds
    recipes = [stage.recipe for stage in setup.each_stage()]
    with ExitStack() as stack:
        graders = {}
        for name in dict.fromkeys(recipe.grader for recipe in (setup.whole, *recipes)):
            graders[name] = stack.enter_context(Grader(seconds, name))
            world.each(graders[name].check)
        methods = {recipe.method: find_method(recipe.method) for recipe in recipes}
        metrics = Metrics()
        if setup.verb.owns_run and world.is_main:
            metrics = stack.enter_context(_stored_metrics(setup))
        yield Run(**vars(setup), methods=methods, graders=graders, metrics=metrics, engines=engines)


@contextmanager
def _stored_metrics(setup: Setup) -> Iterator[Metrics]:
    """`metrics.jsonl` as of the last checkpoint, and W&B."""
    from motab_train.reporting.tracking import Tracker

    folder = setup.folder
    if not setup.finished:
        done = folder.rounds_done()
        steps = folder.steps_done(done) if done else 0
        rewind(folder.metrics, max(steps, folder.position().total_steps))
    tracker = Tracker(setup.whole, folder.path, setup.record.wandb_id)
    failed, preempted = True, False
    try:
        yield Metrics(folder.metrics, tracker)
        failed = False
    except Interrupted:
        preempted = True
        raise
    finally:
        tracker.close(failed, preempted=preempted)
