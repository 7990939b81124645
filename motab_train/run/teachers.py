"""A rank's teacher: a process that its node shares, or a server elsewhere."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import TypeVar, cast

import numpy as np

from motab_train.config.settings import Recipe
from motab_train.distributed import stopping
from motab_train.distributed.world import World
from motab_train.engines.backend import EngineSpec
from motab_train.engines.reference import probe_offsets
from motab_train.engines.remote import RemoteTeacher
from motab_train.engines.teacher_process import TeacherClient, TeacherProcess
from motab_train.errors import RunError
from motab_train.planning import Plan
from motab_train.run.served import connected
from motab_train.run.setup import Setup

log = logging.getLogger(__name__)
T = TypeVar("T")
_MAX_DRIFT = 0.3  # nats; a teacher that lost its weights in its sleep is off by several


def teacher_spec(recipe: Recipe, plan: Plan, model: str) -> EngineSpec:
    return EngineSpec(
        model=model,
        dtype=plan.dtype,
        context=plan.teacher_context,
        kv_cache_bytes=plan.teacher_kv_bytes,
        prefill_chunk=recipe.synthesis.prefill_chunk,
        tensor_parallel_size=plan.teacher_tp,
        trust_remote_code=recipe.trust_remote_code,
        sleeps_in_turns=plan.job.swaps,
        arguments=recipe.teacher.engine_args,
    )


class LocalTeacher:
    """Every rank calls every method. The first rank of each group owns the process."""

    def __init__(self, setup: Setup, world: World, loop: asyncio.Runner) -> None:
        self.setup = setup
        self.world = world
        self.loop = loop
        plan = setup.plan
        self.ranks = plan.job.ranks_per_teacher
        self.own_gpus = plan.job.teacher_gpus
        self.owner = world.rank - world.local_rank % self.ranks
        self.log = setup.folder.log(f"teacher_{self.owner // self.ranks}")
        self.process: TeacherProcess | None = None
        self.backend: TeacherClient | None = None
        self.model: str | None = None
        self._spawn()

    def _spawn(self) -> None:
        if self.world.rank == self.owner:
            job = self.setup.plan.job
            first = self.world.local_rank // self.ranks * job.teacher_tp
            if self.own_gpus:  # they come after the ranks' GPUs
                first += job.ranks_per_node
            gpus = range(first, first + job.teacher_tp) if self.world.cuda else None
            self.process = TeacherProcess(
                self.log,
                gpus,
                on_death=lambda cause: stopping.request(RunError(cause)),
                ranks=1 if self.own_gpus else self.ranks,
            )

    def load(self, model: str) -> None:
        """Returns at once, so that the student can load meanwhile."""
        if self.model not in (None, model):
            self.world.barrier()
            self.close()
            self._spawn()
        if self.model != model and self.process:
            self.process.load(teacher_spec(self.setup.recipe, self.setup.plan, model))
        self.model = model

    def ready(self, probe: list[int]) -> TeacherClient:
        """Waits until the teacher is loaded, awake and checked."""
        if self.backend is None:
            process = self.process
            own = self.world.each(lambda: process.wait_for_socket() if process else None)
            socket = self.world.gather(own)[self.owner]
            assert socket is not None
            on_lost = process.await_cause if process else None
            self.backend = client = TeacherClient(socket, self.log, on_lost)
            self.world.each(lambda: self.loop.run(client.connect()))
            self.probe = probe[: client.context - 1]
            gap = self._as_owner(lambda client: client.check(self.probe))
            self.first_scores = self._probe_scores()
            log.info(
                "The teacher is ready. Its fused scorer (%s) is within %.1e of vLLM's scores.",
                client.scoring_backend,
                gap,
            )
        elif not self.own_gpus:
            self._as_owner(TeacherClient.wake)
            if not np.abs(self._probe_scores() - self.first_scores).mean() < _MAX_DRIFT:
                raise RunError(f"The teacher scores differently since it slept. See {self.log}.")
        return self.backend

    def sleep(self) -> None:
        if self.backend and not self.own_gpus:
            self._as_owner(TeacherClient.sleep)

    def forget_prefixes(self) -> None:
        if self.backend and self.own_gpus:  # any other loses them when it sleeps
            self._as_owner(TeacherClient.reset_cache)

    def close(self) -> None:
        if self.backend:
            self.loop.run(self.backend.close())
        if self.process:
            self.process.close()
        self.backend = self.process = None

    def _probe_scores(self) -> np.ndarray:
        offsets = probe_offsets(self.probe)
        scores = self._as_owner(lambda client: client.score(self.probe, offsets, top_k=1))
        return np.array(scores.logprobs)

    def _as_owner(self, call: Callable[[TeacherClient], Coroutine[object, object, T]]) -> T:
        """Only the rank that owns the process makes the call. Its whole group gets the reply."""
        client = self.backend if self.process else None
        reply = self.world.each(lambda: self.loop.run(call(client)) if client else None)
        return cast(T, self.world.gather(reply)[self.owner])


class ServedTeacher:
    def __init__(self, setup: Setup, world: World, loop: asyncio.Runner) -> None:
        self.loop = loop
        self.ranks = world.size
        recipe = setup.recipe
        self.backend = world.each(lambda: loop.run(connected(setup)))
        log.info("The teacher at %s is ready.", recipe.teacher.url)
        if self.backend.is_plain and setup.scored_tokens[0]:
            log.warning(
                "%s is a plain vLLM server. For every window it reads the whole trajectory again "
                "and returns %d entries a token, which is many times slower than "
                "`motab-train serve`.",
                recipe.teacher.url,
                max(setup.scored_tokens) + 1,
            )
        if self.backend.context + 1 < recipe.max_length:
            log.warning(
                "The server's context is %d tokens, less than max_length, so longer trajectories "
                "will be cut. Raise its --max-model-len.",
                self.backend.context + 1,
            )

    def load(self, model: str) -> None:
        """The server has its model."""

    def ready(self, probe: list[int]) -> RemoteTeacher:
        return self.backend

    def sleep(self) -> None:
        """The server has GPUs of its own."""

    def close(self) -> None:
        self.loop.run(self.backend.close())
