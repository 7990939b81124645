"""The `Teacher` that methods see. It takes and gives steps in the student's vocabulary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from motab_train.chat import Bridge
from motab_train.methods.protocols import Passage, Sample, ScoredPassage, Step, token_ids
from motab_train.store.targets import Targets
from motab_train.store.trajectory import Trajectory
from motab_train.synthesis.client import ModelClient
from motab_train.synthesis.soft_targets import END, Placement, Rows, Written
from motab_train.synthesis.student import StudentView

_SLACK = 16  # for markers that the teacher writes and the student never sees


class TeacherView:
    def __init__(self, voice: ModelClient, student: StudentView, bridge: Bridge) -> None:
        self.voice, self.student, self.bridge = voice, student, bridge
        self.recipe = student.recipe
        self.room = voice.model.backend.context - len(voice.prompt.ids)
        self.ran_out = False  # whether the teacher's context, not max_length, cut the sample
        self._written: list[Written] = []

    async def score(self, passage: Passage, after: Sequence[Step] = ()) -> ScoredPassage:
        response = self._response(after)
        steps = [replace(step, teacher_ids=self._reading(step)) for step in passage.steps]
        steps = steps[: self._fitting([self._reading(s) for s in steps], len(response))]
        readings = [self._reading(step) for step in steps]
        whole = len(steps) == len(passage.steps)
        fits = whole and len(response) + sum(map(len, readings)) < self.room
        end = self.voice.model.chat.end_of_turn if fits and passage.end is not None else None
        scored = await self.voice.score(response, steps, readings, self.recipe.motab.top_k, end)
        if len(scored) < len(passage.steps):  # a step that was not scored is not a safe one
            return ScoredPassage(scored, over=True)
        return ScoredPassage(scored, passage.over, passage.end)

    async def write(
        self,
        after: Sequence[Step] = (),
        *,
        one_step: bool = False,
        temperature: float | None = None,
        follows: Sequence[int] | None = None,
    ) -> Passage:
        before = token_ids(after) if follows is None else follows
        room, response = self.student.room - len(before), self._response(after)
        write = self._write_step if one_step else self._write_rest
        passage = await write(response, before, room, temperature)
        if replies := self.voice._written:
            ids = passage.ids + [END] * (passage.end is not None)
            self._written.append(Written.after(before, ids, Rows.joined(replies)))
            replies.clear()
        return passage

    async def _write_rest(
        self, response: list[int], before: Sequence[int], room: int, temperature: float | None
    ) -> Passage:
        written: list[int] = []
        ids: list[int] = []
        ended = called = False
        # The two vocabularies can spend different numbers of tokens on a text.
        while not (ended or called) and (
            budget := self._budget(room - len(ids), response + written)
        ):
            new, end = await self.voice.generate(response + written, budget, None, temperature)
            written, called = self._without_call(written + new, end)
            ended = end is not None and not called
            ids = self.bridge.to_student(written, before=before, finished=ended)
        if called:
            self.voice.count("tool_calls", 1)
        return self._passage(ids, ended, room)

    async def soft_targets(self, sample: Sample, trajectory: Trajectory) -> Targets:
        """A trained token that the teacher neither scored nor wrote is scored now."""
        prompt, chat = trajectory.prompt_length, self.voice.model.chat
        ids, trained = trajectory.token_ids[prompt:], np.zeros(len(trajectory.token_ids), bool)
        for start, end in trajectory.loss_spans:
            trained[start:end] = True
        response = [*ids[:-1], END] if trajectory.finished else ids
        placement = Placement(response, trained[prompt:], self.voice.model.target_k)
        revision = self.student.encode(self.recipe.motab.revision_text)
        placement.place_sample(sample, self._written, revision)
        missing = placement.missing().tolist()
        if (
            missing == [len(ids) - 1]
            and trajectory.finished
            and sample.ids == token_ids(sample.steps)
        ):
            # The end of turn came in a window of its own, after the steps that still stand.
            context = self._response([s for s in sample.steps if not getattr(s, "withdrawn", 0)])
            if len(context) < self.room:
                placement.fill(missing[0], await self._rows(context, [chat.end_of_turn]))
        elif missing:
            known = next((n for n, i in enumerate(ids) if i >= chat.embedding_size), len(ids))
            if (stop := min(missing[-1] + 1, known, self.room)) > (first := missing[0]):
                placement.fill(first, await self._rows(ids[:first], ids[first:stop]))
        if left := len(placement.missing()):
            self.voice.count("unread", left)
        targets, own = placement.targets(prompt), self.student.model.chat.end_of_turn
        # Two models of one vocabulary may still end their turns with different tokens.
        ends, others = targets.ids == chat.end_of_turn, targets.ids == own
        targets.ids[ends], targets.ids[others] = own, chat.end_of_turn
        return targets

    async def _rows(self, context: Sequence[int], ids: Sequence[int]) -> Rows:
        return Rows.of(ids, (await self.voice._score(context, [ids], 1)).targets)

    async def _write_step(
        self, response: list[int], before: Sequence[int], room: int, temperature: float | None
    ) -> Passage:
        settings = self.recipe.synthesis
        # A step may take more of the teacher's tokens than the student has room for.
        budget = self._budget(min(4 * room, settings.max_step_tokens), response)
        if not budget:
            return Passage([], over=True)
        new, end = await self.voice.generate(response, budget, settings.step_delimiter, temperature)
        new, called = self._without_call(new, end)
        edges = self.voice.model.splitter.split(new, True)
        first, last = new[: edges[0]] if edges else [], len(edges) <= 1
        ended, called = last and end is not None and not called, last and called
        if called:
            self.voice.count("tool_calls", 1)
        ids = self.bridge.to_student(first, before=before, finished=ended)
        if len(ids) >= room:
            return self._passage(ids, False, room)
        chat = self.student.model.chat
        steps = (
            [Step(tuple(ids), chat.decode(ids), "teacher", tuple(first))] if first or ids else []
        )
        return Passage(steps, ended or called, chat.end_of_turn if ended else None)

    def _without_call(self, ids: list[int], stop: int | None) -> tuple[list[int], bool]:
        """No tool will answer, so a teacher that calls one leaves its text unfinished there."""
        before = self.voice.model.chat.tokens_before_call(ids, stop)
        return ids[:before], before is not None

    def _passage(self, ids: list[int], ended: bool, room: int) -> Passage:
        end = self.student.model.chat.end_of_turn if ended and len(ids) < room else None
        passage = self.student.passage(ids[: max(0, room)], end, full=True)
        return replace(passage, steps=[replace(s, author="teacher") for s in passage.steps])

    def _budget(self, wanted: int, response: Sequence[int]) -> int:
        if wanted <= 0:
            return 0
        self.ran_out |= len(response) >= self.room
        return max(0, min(wanted + _SLACK, self.room - len(response)))

    def _fitting(self, readings: Sequence[Sequence[int]], taken: int) -> int:
        for count, reading in enumerate(readings):
            taken += len(reading)
            if taken > self.room:
                self.ran_out = True
                return count
        return len(readings)

    def _reading(self, step: Step) -> tuple[int, ...]:
        return self.bridge.to_teacher(step.ids) if step.teacher_ids is None else step.teacher_ids

    def _response(self, steps: Sequence[Step]) -> list[int]:
        return [token for step in steps for token in self._reading(step)]
