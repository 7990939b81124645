"""The `Teacher` that methods see. It takes and gives steps in the student's vocabulary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from motab_train.chat import Bridge
from motab_train.methods.protocols import (
    Passage,
    Sample,
    ScoredPassage,
    ScoredStep,
    Step,
    token_ids,
)
from motab_train.store.targets import Targets
from motab_train.store.trajectory import Trajectory
from motab_train.synthesis.client import ModelClient
from motab_train.synthesis.contexts import stretches
from motab_train.synthesis.soft_targets import END, Placement, Rows, Written
from motab_train.synthesis.student import StudentView

_SLACK = 16  # for markers that the teacher writes and the student never sees


class TeacherView:
    def __init__(self, client: ModelClient, student: StudentView, bridge: Bridge) -> None:
        self.client = client
        self.student = student
        self.bridge = bridge
        self.chat = client.model.chat
        self.recipe = student.recipe
        self.max_response = client.model.backend.context - len(client.prompt.ids)  # its own tokens
        self.ran_out = False  # whether the teacher's context, not max_length, cut the sample
        self._written: list[Written] = []

    async def score(
        self, passage: Passage, after: Sequence[Step] = (), *, top_k: int | None = None
    ) -> ScoredPassage:
        response = self._response(after)
        readings = [self._reading(step) for step in passage.steps]
        readings = readings[: self._fitting(readings, len(response))]
        steps = [
            replace(step, teacher_ids=reading)
            for step, reading in zip(passage.steps, readings, strict=False)
        ]
        is_whole = len(steps) == len(passage.steps)
        end_fits = is_whole and len(response) + sum(map(len, readings)) < self.max_response
        end = self.chat.end_of_turn if end_fits and passage.end is not None else None
        top_k = top_k or self.recipe.motab.top_k
        scored = await self.client.score(response, steps, readings, top_k, end)
        if not is_whole:  # a step that was not scored is not a safe one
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
        left = self.student.max_response - len(before)
        write = self._write_step if one_step else self._write_rest
        passage = await write(self._response(after), before, left, temperature)
        targets = self.client.take_targets()
        if targets:
            ids = passage.ids if passage.end is None else [*passage.ids, END]
            self._written.append(Written.after(before, ids, Rows.joined(targets)))
        return passage

    async def soft_targets(self, sample: Sample, trajectory: Trajectory) -> Targets:
        """The teacher's distribution for each trained token of a finished sample."""
        placement = Placement.of(trajectory, self.client.model.target_k)
        revision = self.student.encode(self.recipe.motab.revision_text)
        placement.place_sample(sample, self._written, revision)
        ids = trajectory.token_ids[trajectory.prompt_length :]
        await self._score_missing(placement, sample, ids, trajectory.finished)
        return self._targets(placement, trajectory.prompt_length)

    async def stored_targets(self, trajectory: Trajectory) -> Targets:
        """As `soft_targets`, for a sample that was written without them."""
        placement = Placement.of(trajectory, self.client.model.target_k)
        has_target = np.zeros_like(placement.trained)
        for start, passage, after in stretches(trajectory, self.student.model.chat):
            has_target[start : start + len(passage.ids) + (passage.end is not None)] = True
            scored = await self.score(passage, after, top_k=1)
            for step in scored.steps:
                assert isinstance(step.targets, Rows)
                is_last = step is scored.steps[-1] and scored.end is not None
                placement.place(start, [*step.ids, END] if is_last else step.ids, step.targets)
                start += len(step.ids)
        placement.trained &= has_target  # the rest is revision text
        return self._targets(placement, trajectory.prompt_length)

    def _targets(self, placement: Placement, prompt: int) -> Targets:
        unread = len(placement.missing())
        if unread:
            self.client.count("unread", unread)

        # Two models of one vocabulary may still end their turns with different tokens.
        targets = placement.targets(prompt)
        student_end = self.student.model.chat.end_of_turn
        is_teacher_end = targets.ids == self.chat.end_of_turn
        is_student_end = targets.ids == student_end
        targets.ids[is_teacher_end] = student_end
        targets.ids[is_student_end] = self.chat.end_of_turn
        return targets

    async def _score_missing(
        self, placement: Placement, sample: Sample, ids: list[int], finished: bool
    ) -> None:
        """Scores the trained tokens that the teacher has neither scored nor written."""
        missing = placement.missing().tolist()
        if not missing:
            return
        first = missing[0]
        if finished and missing == [len(ids) - 1] and sample.ids == token_ids(sample.steps):
            # The end of turn came in a window of its own, after the steps that still stand.
            standing = [s for s in sample.steps if not (isinstance(s, ScoredStep) and s.withdrawn)]
            context = self._response(standing)
            if len(context) < self.max_response:
                placement.fill(first, await self.client.targets(context, [self.chat.end_of_turn]))
            return
        unknown = (index for index, token in enumerate(ids) if token >= self.chat.embedding_size)
        stop = min(missing[-1] + 1, next(unknown, len(ids)), self.max_response)
        if stop > first:
            placement.fill(first, await self.client.targets(ids[:first], ids[first:stop]))

    async def _write_rest(
        self, response: list[int], before: Sequence[int], left: int, temperature: float | None
    ) -> Passage:
        """`response` is in the teacher's tokens; `before` and the tokens `left`, the student's."""
        written: list[int] = []
        ids: list[int] = []
        ended = called = False
        # The two vocabularies can spend different numbers of tokens on a text.
        while not (ended or called):
            budget = self._budget(left - len(ids), response + written)
            if not budget:
                break
            new, end = await self.client.generate(response + written, budget, None, temperature)
            written, called = self._without_call(written + new, end)
            ended = end is not None and not called
            ids = self.bridge.to_student(written, before=before, finished=ended)
        if called:
            self.client.count("tool_calls", 1)
        return self._passage(ids, ended, left)

    async def _write_step(
        self, response: list[int], before: Sequence[int], left: int, temperature: float | None
    ) -> Passage:
        settings = self.recipe.synthesis
        # A step may take more of the teacher's tokens than the student has left.
        budget = self._budget(min(4 * left, settings.max_step_tokens), response)
        if not budget:
            return Passage([], over=True)
        new, end = await self.client.generate(
            response, budget, settings.step_delimiter, temperature
        )
        new, called = self._without_call(new, end)
        edges = self.client.model.splitter.split(new, True)
        first_step = new[: edges[0]] if edges else []
        is_last = len(edges) <= 1
        ended = is_last and end is not None and not called
        called = is_last and called
        if called:
            self.client.count("tool_calls", 1)

        ids = self.bridge.to_student(first_step, before=before, finished=ended)
        if len(ids) >= left:
            return self._passage(ids, False, left)
        chat = self.student.model.chat
        steps = []
        if first_step or ids:
            steps.append(Step(tuple(ids), chat.decode(ids), "teacher", tuple(first_step)))
        return Passage(steps, ended or called, chat.end_of_turn if ended else None)

    def _without_call(self, ids: list[int], stop: int | None) -> tuple[list[int], bool]:
        """No tool will answer, so a teacher that calls one leaves its text unfinished there."""
        before = self.chat.tokens_before_call(ids, stop)
        return ids[:before], before is not None

    def _passage(self, ids: list[int], ended: bool, left: int) -> Passage:
        end = self.student.model.chat.end_of_turn if ended and len(ids) < left else None
        passage = self.student.passage(ids[: max(0, left)], end, full=True)
        return replace(passage, steps=[replace(step, author="teacher") for step in passage.steps])

    def _budget(self, wanted: int, response: Sequence[int]) -> int:
        """How many tokens to ask for after `response`."""
        if wanted <= 0:
            return 0
        self.ran_out |= len(response) >= self.max_response
        return max(0, min(wanted + _SLACK, self.max_response - len(response)))

    def _fitting(self, readings: Sequence[Sequence[int]], taken: int) -> int:
        """How many steps fit in the teacher's context, after so many tokens."""
        for count, reading in enumerate(readings):
            taken += len(reading)
            if taken > self.max_response:
                self.ran_out = True
                return count
        return len(readings)

    def _reading(self, step: Step) -> tuple[int, ...]:
        """The step in the teacher's tokens."""
        return self.bridge.to_teacher(step.ids) if step.teacher_ids is None else step.teacher_ids

    def _response(self, steps: Sequence[Step]) -> list[int]:
        return [token for step in steps for token in self._reading(step)]
