"""A rank's engines, and their turns on the GPUs that they share with the trainer."""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.base.world import World
from motab_train.chat import Bridge
from motab_train.config.settings import Recipe
from motab_train.engines.backend import Backend
from motab_train.engines.reference import PROBE_TEXT, check_scorer
from motab_train.engines.teacher_client import TeacherClient
from motab_train.engines.weight_sync import Reading, check_sync, engine_logprobs, push_weights
from motab_train.evaluation.grading import Grader
from motab_train.methods import Method
from motab_train.run.preflight import Setup
from motab_train.run.teachers import LocalTeacher, ServedTeacher, engine_spec
from motab_train.store.continuity import models_digest
from motab_train.synthesis.dispatch import Admission, Job, Pilot, Result, run_jobs
from motab_train.synthesis.drafts import Drafts
from motab_train.synthesis.turns import Sharing, Turns
from motab_train.synthesis.voice import Model
from motab_train.synthesis.writer import Assignment, Writer

if TYPE_CHECKING:
    from motab_train.training.trainer import Trainer

log = logging.getLogger(__name__)


class Fleet:
    """Every rank calls every method, in the same order."""

    def __init__(self, setup: Setup, world: World) -> None:
        """Only spawns the teacher's process. Nothing takes GPU memory until `start`."""
        self.setup, self.world = setup, world
        self.loop = asyncio.Runner()
        self.grader = Grader(setup.recipe.eval.grading_seconds, setup.recipe.grader)
        self.teacher: LocalTeacher | ServedTeacher | None = None
        if setup.uses_teacher:
            kind = ServedTeacher if setup.recipe.teacher.url else LocalTeacher
            self.teacher = kind(setup, world, self.loop)
        self.swaps = bool(self.teacher) and setup.plan.job.swaps
        self.chat = setup.chat("student")
        self.teacher_chat = setup.chat("teacher") if self.teacher else None
        self.bridge = Bridge(self.chat, self.teacher_chat) if self.teacher_chat else None
        self.probe = self.chat.encode(PROBE_TEXT)[: setup.plan.max_length - 1]
        self.asleep = False  # the student engine has discarded its weights
        self.last_reading: Reading | None = None

    def start(self, round: int = 1) -> None:
        from motab_train.engines.engine import Engine

        recipe, plan = self.setup.recipe, self.setup.plan
        if self.teacher:
            self.teacher.load(self._teacher_model(round))
        if self.teacher and self.swaps:  # the two do not fit together
            self._teacher(round)
            self.teacher.sleep()
        spec = engine_spec(
            self.setup, recipe.student.model, plan.job.student_context, plan.student_kv_bytes, 1
        )
        self.student = Engine(spec)
        self.world.each(lambda: self.loop.run(check_scorer(self.student, self.probe)))
        if not self.swaps:
            self._teacher(round)

    def close(self) -> None:
        self.grader.close()
        if self.teacher:
            self.teacher.close()
        self.loop.close()

    def sleep(self) -> None:
        """Frees the GPUs for the trainer. The student engine discards its weights."""
        if self.teacher:
            self.teacher.sleep()
        if not self.asleep:
            self.student.sleep(level=2)
            self.asleep = True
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
        self.asleep = False
        reading = Reading(expected, self.loop.run(engine_logprobs(self.student, self.probe)))
        self.world.each(lambda: check_sync(reading, self.last_reading, self.setup.plan.dtype))
        self.last_reading = reading
        gap = max(self.world.gather(reading.gap))
        return {"sync/gap": gap, "sync/seconds": time.monotonic() - started}

    def turns(self, round: int | None) -> tuple[Turns, Backend, Backend | None]:
        """Wakes the engines for that round's synthesis, or with None for the student alone.

        The student and the teacher that it returns wait for their turns.
        """
        assert not self.asleep, "a sleeping engine has no weights"
        alone = round is None or self.teacher is None
        if self.teacher and self.swaps:
            if alone:
                self.teacher.sleep()
            self.student.set_awake(alone)
            self.world.barrier()
        teacher = None if round is None else self._teacher(round)
        capacities, sharing = {"student": self.student.capacity}, None
        if teacher and self.teacher:
            capacities["teacher"] = teacher.capacity and teacher.capacity // self.teacher.ranks
        if isinstance(teacher, TeacherClient) and not self.setup.plan.job.teacher_gpus:
            sharing = self._sharing(teacher)
        turns = Turns(capacities, sharing)
        self.student.before_step = turns.pause_student
        student = turns.backend("student", self.student)
        return turns, student, teacher and turns.backend("teacher", teacher)

    def write(
        self,
        path: Path,
        assignments: Sequence[Assignment],
        method: Method,
        recipe: Recipe,
        round: int,
        purpose: str = "synthesis",
        pilot: Pilot | None = None,
    ) -> None:
        """Makes `path`, with a trajectory for each assignment."""
        turns, own, judge = self.turns(round)
        student = replace(Model.of("student", own, self.chat, recipe), writes_ahead=self.swaps)
        teacher = None
        if judge and self.teacher_chat:
            teacher = Model.of("teacher", judge, self.teacher_chat, recipe)
        writer = Writer(recipe, method, round, student, teacher, self.bridge, self.grader, purpose)
        ids = [assignment.id for assignment in assignments]
        drafts = Drafts(path, self.world.on_main(lambda: models_digest(recipe)))
        description = f"Round {round} {purpose}"
        if drafts and not path.exists():
            log.info("%s: going on from the drafts of %d.", description, len(drafts))
        elif drafts.of_other_models:
            log.info("%s: the models have changed, so the drafts are not used.", description)

        async def job(index: int) -> Result:
            with drafts.of(ids[index]) as replies:
                return await writer(assignments[index], replies)

        try:
            self.run(path, ids, job, description, pilot=pilot, turns=turns)
        finally:
            drafts.save()
        self.world.on_main(drafts.discard)

    def run(
        self,
        path: Path,
        ids: Sequence[str],
        job: Job,
        description: str,
        teacher_share: int | None = None,
        pilot: Pilot | None = None,
        turns: Turns | None = None,
    ) -> None:
        """Jobs that call the engines without `turns` are admitted by their longest length."""
        recipe, capacity = self.setup.recipe, sys.maxsize
        if turns is None:
            turns = self.turns(None)[0]
            capacity = min(filter(None, (self.student.capacity, teacher_share)))

        async def admitted(index: int) -> Result:
            with turns.trajectory():
                return await job(index)

        admission = Admission(capacity, recipe.max_length, recipe.synthesis.max_in_flight)
        run_jobs(
            self.world, self.loop, path, ids, admitted, admission, description, pilot, turns.close
        )

    def _sharing(self, teacher: TeacherClient) -> Sharing:
        async def set_awake(awake: bool) -> None:
            self.student.set_awake(awake)

        def switch(wants: list[str], yields: bool) -> Awaitable[str | None]:
            return teacher.call("switch", self.world.rank, wants, yields)

        return Sharing(switch, set_awake if self.swaps else None)

    def _teacher_model(self, round: int) -> str:
        recipe, run = self.setup.recipe, self.setup.run
        if round > 1 and recipe.teacher.ema is not None:
            return str(run.teacher(round))
        renewed = recipe.teacher.refresh and round > 1
        return str(run.student(round - 1)) if renewed else recipe.teacher_model

    def _teacher(self, round: int) -> Backend | None:
        if self.teacher is None or self.teacher_chat is None:
            return None
        self.teacher.load(self._teacher_model(round))
        return self.teacher.ready(self.teacher_chat.encode(PROBE_TEXT))
