"""A process's engines, which runs borrow. Only this class wakes them, or puts them to sleep."""

import asyncio
import time
from collections.abc import Awaitable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from motab_train.distributed.world import World
from motab_train.engines.backend import CACHE_BLOCK, Backend, EngineSpec
from motab_train.engines.reference import PROBE_TEXT, check_scorer
from motab_train.engines.teacher_process import TeacherClient
from motab_train.engines.weight_sync import Reading, check_sync, engine_logprobs, push_weights
from motab_train.run.setup import Setup
from motab_train.run.teachers import LocalTeacher, ServedTeacher, teacher_spec
from motab_train.store.fingerprint import of_replies
from motab_train.synthesis.dispatch import Amend, Job, Pilot, run_jobs
from motab_train.synthesis.turns import Sharing, Turns

if TYPE_CHECKING:
    from motab_train.engines.engine import Engine
    from motab_train.training.trainer import Trainer


class Engines:
    """Every rank calls every method, in the same order."""

    student: "Engine"

    def __init__(self, world: World) -> None:
        self.world = world
        self.loop = asyncio.Runner()
        self.teacher: LocalTeacher | ServedTeacher | None = None
        self.probe: list[int] = []
        self.last_reading: Reading | None = None
        self.asleep: set[str] = set()  # for certain: turns also put the engines to sleep
        # What decides the replies of each loaded engine, to compare with what a run needs.
        self._student_is: object = None
        self._teacher_is: object = None

    def can_serve(self, setup: Setup) -> bool:
        """vLLM allows a process one student engine. A teacher is replaced whenever need be."""
        return self._student_is in (None, _student_identity(setup))

    def has_teacher(self, setup: Setup, round: int) -> bool:
        return self._teacher_is == _teacher_identity(setup, round)

    def choose_teacher(self, setup: Setup, round: int) -> None:
        """Spawns its process unless that is running. It takes no memory until it is loaded."""
        if not self.has_teacher(setup, round):
            if self.teacher:
                self.world.barrier()  # another rank may still be using this rank's teacher
                self.teacher.close()
            self.teacher = self._teacher_is = None
            kind = ServedTeacher if setup.recipe.teacher.url else LocalTeacher
            self.teacher = kind(setup, self.world, self.loop)
            self._teacher_is = _teacher_identity(setup, round)
            self.asleep.discard("teacher")

    def start(self, setup: Setup, round: int | None) -> None:
        """Loads what is not yet loaded: the student, and with a round its first teacher."""
        if round is None or not setup.uses_teacher:
            round = None
        else:
            setup = setup.first_part()
        assert self.can_serve(setup), "the student engine belongs to another model"
        self.probe = setup.probe()
        self.last_reading = None
        if self._student_is is not None:
            self._forget_prefixes()
            return
        from motab_train.engines.engine import Engine

        if round is not None:
            self.choose_teacher(setup, round)
            assert self.teacher
            self.teacher.load(_teacher_model(setup, round))
            if setup.plan.job.swaps:  # the two do not fit together
                self._ready_teacher(setup, round)
                self._sleep_teacher()
        self.student = Engine(student_spec(setup))
        self._student_is = _student_identity(setup)
        self.world.each(lambda: self.loop.run(check_scorer(self.student, self.probe)))
        if round is not None and not setup.plan.job.swaps:
            self._ready_teacher(setup, round)

    def close(self) -> None:
        if self.teacher:
            self.teacher.close()
        self.loop.close()

    def sleep(self) -> None:
        """Frees the GPUs for the trainer. The student engine discards its weights."""
        self._sleep_teacher()
        if self._student_is is not None and "student" not in self.asleep:
            self.student.sleep(level=2)
            self.asleep.add("student")
        self.world.barrier()  # vLLM fails a sleep during which the device's memory use grows

    def sync(self, trainer: "Trainer") -> dict[str, float]:
        """Wakes the student engine with the trainer's weights."""
        started = time.monotonic()
        self.sleep()
        trainer.park()
        expected = trainer.logprobs(self.probe)
        trainer.zero.release()
        # A tied output matrix must be named too: on CPU the engine keeps a repacked copy of it.
        push_weights(self.student, trainer.weights(with_tied=True))
        trainer.zero.release()
        self.asleep.remove("student")
        reading = Reading(expected, self.loop.run(engine_logprobs(self.student, self.probe)))
        self.world.each(lambda: check_sync(reading, self.last_reading, trainer.dtype))
        self.last_reading = reading
        gap = max(self.world.gather(reading.gap))
        return {"sync/gap": gap, "sync/seconds": time.monotonic() - started}

    def turns(self, setup: Setup, round: int | None) -> tuple[Turns, Backend, Backend | None]:
        """Wakes the engines for that round's synthesis, or with None for the student alone.

        The student and the teacher that it returns wait for their turns.
        """
        assert "student" not in self.asleep, "a sleeping engine has no weights"
        if not setup.uses_teacher:
            round = None
        # A plan swaps if its two engines do not fit together.
        swaps = round is not None and setup.plan.job.swaps
        any_swaps = any(plan.job.swaps for plan in (setup.plan, *setup.plans.values()))
        if not setup.uses_teacher or (any_swaps and not swaps):
            self._sleep_teacher()
        self.student.set_awake(not swaps)
        self.world.barrier()

        teacher = None if round is None else self._ready_teacher(setup, round)
        capacities = {"student": self.student.capacity}
        if teacher and self.teacher:  # the ranks of a teacher share its cache
            capacity = teacher.capacity
            capacities["teacher"] = capacity // self.teacher.ranks if capacity else capacity
        sharing = None
        if isinstance(teacher, TeacherClient) and not setup.plan.job.teacher_gpus:
            sharing = self._sharing(teacher, swaps)
        turns = Turns(capacities, sharing, setup.turn_ends, CACHE_BLOCK)
        self.student.before_step = turns.pause_student
        student = turns.backend("student", self.student)
        return turns, student, turns.backend("teacher", teacher) if teacher else None

    def run_jobs(
        self,
        turns: Turns,
        path: Path,
        ids: Sequence[str],
        job: Job,
        max_in_flight: int,
        description: str,
        pilot: Pilot | None = None,
        amend: Amend | None = None,
    ) -> None:
        """Makes `path`, with a line for each id. The ranks share the jobs."""

        async def in_turns(index: int) -> bytes:
            with turns.trajectory():
                return await job(index)

        run_jobs(
            self.world,
            self.loop,
            path,
            ids,
            in_turns,
            max_in_flight,
            description,
            pilot,
            turns.close,
            turns.vacancy,
            amend,
        )

    def _sharing(self, teacher: TeacherClient, swaps: bool) -> Sharing:
        async def set_awake(awake: bool) -> None:
            self.student.set_awake(awake)

        def switch(wants: list[str], yields: bool) -> Awaitable[str | None]:
            return teacher.switch(self.world.rank, wants, yields)

        return Sharing(switch, set_awake if swaps else None)

    def _ready_teacher(self, setup: Setup, round: int) -> Backend:
        self.choose_teacher(setup, round)
        assert self.teacher
        self.teacher.load(_teacher_model(setup, round))
        self.asleep.discard("teacher")
        return self.teacher.ready(setup.chat("teacher").encode(PROBE_TEXT))

    def _sleep_teacher(self) -> None:
        if self.teacher and "teacher" not in self.asleep:
            self.teacher.sleep()
            self.asleep.add("teacher")

    def _forget_prefixes(self) -> None:
        """A cached prefix may round otherwise than a computed one, and would go unbilled.

        An engine that sleeps loses them anyway.
        """
        if isinstance(self.teacher, LocalTeacher):
            self.teacher.forget_prefixes()


def student_spec(setup: Setup) -> EngineSpec:
    recipe, plan = setup.recipe, setup.plan
    return EngineSpec(
        model=recipe.student.model,
        dtype=plan.dtype,
        context=plan.job.student_context,
        kv_cache_bytes=plan.student_kv_bytes,
        prefill_chunk=recipe.synthesis.prefill_chunk,
        trust_remote_code=recipe.trust_remote_code,
        arguments=recipe.student.engine_args,
    )


def _student_identity(setup: Setup) -> object:
    content = of_replies(setup.fingerprint, "student") or setup.recipe.student.model
    return replace(student_spec(setup), model=""), content, setup.plan.job.ranks


def _teacher_model(setup: Setup, round: int) -> str:
    teacher = setup.recipe.teacher
    if round > 1 and teacher.ema is not None:
        return str(setup.folder.teacher(round))
    if round > 1 and teacher.refresh:
        return str(setup.folder.student(round - 1))
    return setup.recipe.teacher_model


def _teacher_identity(setup: Setup, round: int) -> object:
    if setup.recipe.teacher.url:
        return setup.written.teacher, setup.scored_tokens
    spec = teacher_spec(setup.recipe, setup.plan, _teacher_model(setup, round))
    return spec, of_replies(setup.fingerprint, setup.teacher_key), setup.plan.job.teacher_gpus
