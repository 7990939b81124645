"""A rank's engines, and their turns on the GPUs that they share with the trainer."""

import asyncio
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.base.world import World
from motab_train.chat import Bridge
from motab_train.config.settings import Recipe
from motab_train.engines.reference import PROBE_TEXT, check_scorer
from motab_train.engines.teacher_client import TeacherClient
from motab_train.engines.weight_sync import Reading, check_sync, engine_logprobs, push_weights
from motab_train.evaluation.grading import Grader
from motab_train.methods import Method
from motab_train.run.preflight import Setup
from motab_train.run.teachers import LocalTeacher, ServedTeacher, engine_spec
from motab_train.synthesis.dispatch import Admission, Job, Pilot, run_jobs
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
        self.chat = setup.chat("student")
        self.teacher_chat = setup.chat("teacher") if self.teacher else None
        self.bridge = Bridge(self.chat, self.teacher_chat) if self.teacher_chat else None
        self.probe = self.chat.encode(PROBE_TEXT)[: setup.plan.max_length - 1]
        self.asleep = False
        self.last_reading: Reading | None = None

    def start(self, round: int = 1) -> None:
        from motab_train.engines.engine import Engine

        recipe, plan = self.setup.recipe, self.setup.plan
        if self.teacher:
            self.teacher.load(self._teacher_model(round))
        spec = engine_spec(
            self.setup, recipe.student.model, plan.max_length, plan.student_kv_bytes, 1
        )
        self.student = Engine(spec)
        self.world.each(lambda: self.loop.run(check_scorer(self.student, self.probe)))
        self._teacher(recipe, round)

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
        teacher = self._teacher(recipe, round)
        student = Model.of("student", self.student, self.chat, recipe)
        writer = Writer(recipe, method, round, student, teacher, self.bridge, self.grader, purpose)
        shared = teacher and teacher.backend.capacity
        self.run(
            path,
            [assignment.id for assignment in assignments],
            lambda index: writer(assignments[index]),
            f"Round {round} {purpose}",
            teacher_share=shared // self.teacher.ranks if shared and self.teacher else None,
            pilot=pilot,
        )

    def run(
        self,
        path: Path,
        ids: Sequence[str],
        job: Job,
        description: str,
        teacher_share: int | None = None,
        pilot: Pilot | None = None,
    ) -> None:
        assert not self.asleep, "a sleeping engine has no weights"
        recipe = self.setup.recipe
        capacity = min(filter(None, (self.student.capacity, teacher_share)))
        admission = Admission(capacity, recipe.max_length, recipe.synthesis.max_in_flight)
        run_jobs(self.world, self.loop, path, ids, job, admission, description, pilot)

    def _teacher_model(self, round: int) -> str:
        recipe = self.setup.recipe
        if recipe.teacher.ema is not None and round > 1:
            return str(self.setup.run.teacher(round))
        renewed = recipe.teacher.refresh and round > 1
        return str(self.setup.run.student(round - 1)) if renewed else recipe.teacher_model

    def _teacher(self, recipe: Recipe, round: int) -> Model | None:
        if self.teacher is None or self.teacher_chat is None:
            return None
        self.teacher.load(self._teacher_model(round))
        backend = self.teacher.ready(self.teacher_chat.encode(PROBE_TEXT))
        if isinstance(backend, TeacherClient):
            self.student.before_step = backend.wait_for_scores
        return Model.of("teacher", backend, self.teacher_chat, recipe)
