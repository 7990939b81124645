"""From a question to a line of `trajectories.jsonl`."""

import asyncio
import dataclasses
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn, cast

from msgspec.structs import replace

from motab_train.chat import Bridge, ChatModel
from motab_train.config.settings import Recipe
from motab_train.data import Question, fill_prompt
from motab_train.errors import UserError
from motab_train.grading.grader import Grader
from motab_train.methods import Method, Sample, ScoredStep, Task
from motab_train.methods.protocols import Teacher, token_ids
from motab_train.methods.rft import keep_if_correct
from motab_train.store.targets import Targets
from motab_train.store.trajectory import StepRecord, Trajectory, trajectory_line
from motab_train.synthesis.client import Model, ModelClient
from motab_train.synthesis.drafts import Replies
from motab_train.synthesis.student import StudentView
from motab_train.synthesis.teacher import TeacherView


@dataclass(frozen=True, slots=True)
class Assignment:
    id: str
    question: Question


def assignments(numbered: Sequence[tuple[int, Question]], samples: int) -> list[Assignment]:
    """Ids come from the question's position, since its own id may be repeated."""
    return [Assignment(f"{n}-{k}", question) for n, question in numbered for k in range(samples)]


def teacher_message(recipe: Recipe, question: Question) -> str:
    if recipe.teacher.prompt is None:
        return fill_prompt(recipe.data.prompt, question)
    return fill_prompt(recipe.teacher.prompt, question, privileged=True)


def graded_text(chat: ChatModel, ids: Sequence[int]) -> str:
    """The reply after the reasoning, which is empty if that never closes."""
    return chat.final_answer(ids) if chat.format.thinks else chat.decode(ids)


class _NoTeacher:
    def __getattr__(self, name: str) -> NoReturn:
        raise UserError("This method calls the teacher, but says needs_teacher=False.")


@dataclass(frozen=True)
class Writer:
    """What the trajectories of one file share."""

    recipe: Recipe
    method: Method
    round: int
    student: Model
    teacher: Model | None
    bridge: Bridge | None
    grader: Grader
    purpose: str = "synthesis"  # keeps the seeds of a calibration apart from its round's
    teacher_name: str | None = None
    keep_targets: Callable[[str, Targets], None] | None = None  # given each trajectory's id

    async def __call__(self, assignment: Assignment, replies: Replies | None = None) -> bytes:
        """Runs the method on one question. `replies` are the drafts of an earlier attempt."""
        recipe, question = self.recipe, assignment.question
        seed = f"{recipe.seed}/{self.purpose}/{self.round}/{assignment.id}"
        tokens: Counter[str] = Counter()

        def client(model: Model, message: str) -> ModelClient:
            prompt = model.chat.prompt(message, question.history)
            return ModelClient(model, prompt, seed, tokens, replies)

        message = fill_prompt(recipe.data.prompt, question)
        student = StudentView(client(self.student, message), recipe)
        teacher = None
        if self.teacher and self.bridge:
            teacher_client = client(self.teacher, teacher_message(recipe, question))
            teacher = TeacherView(teacher_client, student, self.bridge)

        task = Task(
            question=question,
            recipe=recipe,
            round=self.round,
            student=student,
            teacher=teacher or cast(Teacher, _NoTeacher()),
            random=random.Random(seed),
            is_correct=self._grading(question, tokens),
            gradable=self.grader.can_judge(question),
            end_of_turn=self.student.chat.end_of_turn,
            options={**(self.method.options or {}), **recipe.method_options},
        )
        if recipe.motab.breach_on_wrong and not task.gradable:
            tokens["ungraded"] = 1
        sample = await self.method.write(task)
        if not isinstance(sample, Sample):
            raise UserError(f"method: {recipe.method} must return a Sample, not {sample!r:.60}.")
        if not sample.filtered:
            sample = dataclasses.replace(sample, filtered=self._teachers_fault(sample, tokens))
        if recipe.motab.drop_wrong and self.purpose == "synthesis" and not sample.filtered:
            sample = await keep_if_correct(task, sample)

        _count_kept(sample, tokens, teacher)
        trajectory = self._record(assignment, message, sample, student, teacher, dict(tokens))
        if self.keep_targets and teacher and trajectory.loss_spans:
            targets = await teacher.soft_targets(sample, trajectory)
            await asyncio.to_thread(self.keep_targets, assignment.id, targets)
            trajectory = replace(trajectory, tokens=dict(tokens))  # that may have scored more
        return trajectory_line(trajectory)

    def _teachers_fault(self, sample: Sample, tokens: Counter[str]) -> str | None:
        """Why the teacher's part would teach the student to give up, if it would."""
        if sample.end is None:
            return "the teacher called a tool" if tokens["teacher_tool_calls"] else None
        if sample.breach is None or sample.correction is None:
            return None
        close = (self.student.chat.format.reasoning_close or "").strip()
        if sample.correction.replace(close, "").strip():
            return None
        # In place of a needless revision, the end of turn is just what should have stood there.
        is_left_out = bool(sample.kept) and sample.kept != sample.breach
        revision = self.recipe.motab.revision_text
        opening = sample.steps[sample.breach - 1].text[: len(revision)]
        if is_left_out and opening and revision.startswith(opening):
            return None
        return "the correction is empty"

    def _grading(
        self, question: Question, tokens: Counter[str]
    ) -> Callable[[Sample], Awaitable[bool]]:
        """`Task.is_correct`, which grades each reply once."""
        verdicts: dict[tuple[str, bool], bool] = {}

        async def is_correct(sample: Sample) -> bool:
            reply = graded_text(self.student.chat, sample.ids)
            finished = sample.end is not None
            if (reply, finished) not in verdicts:
                verdict = await asyncio.to_thread(self.grader.judge, question, reply, finished)
                if verdict.status in ("timeout", "bad_gold"):
                    tokens[f"grading_{verdict.status}"] += 1
                verdicts[reply, finished] = verdict.correct
            return verdicts[reply, finished]

        return is_correct

    def _record(
        self,
        assignment: Assignment,
        message: str,
        sample: Sample,
        student: StudentView,
        teacher: TeacherView | None,
        tokens: dict[str, int],
    ) -> Trajectory:
        """The sample, cut to `max_length`, with the spans that are trained on."""
        chat = self.student.chat
        prompt = student.client.prompt.ids
        response = sample.ids
        longest = student.max_response
        ending = [sample.end] if sample.end is not None and len(response) < longest else []
        if len(response) > longest:
            response = response[: self.student.splitter.whole_characters(response[:longest])]
        ids = [*prompt, *response, *ending]
        limit = len(prompt) + len(response[: sample.kept_tokens])
        steps = list(_step_records(sample, len(prompt), limit))
        spans = [] if sample.filtered else _loss_spans(sample, steps, len(prompt), len(ids))
        return Trajectory(
            id=assignment.id,
            question_id=assignment.question.id,
            round=self.round,
            method=self.recipe.method,
            question=assignment.question.question,
            answer=assignment.question.answer,
            token_ids=ids,
            prompt_length=len(prompt),
            loss_spans=spans,
            text=chat.decode(response),
            prompt=message,
            history=list(assignment.question.history),
            reasoning_open=chat.format.reasoning_open,
            teacher=self.teacher_name,
            teacher_prompt=teacher.client.prompt.text if teacher else None,
            steps=steps,
            breach=sample.breach,
            backtrack=sample.backtrack,
            breach_cause=sample.breach_cause if sample.breach else None,
            after_breach=sample.after_breach,
            correction=sample.correction,
            finished=bool(ending),
            filtered=sample.filtered or (None if spans else "no token to train on"),
            tokens=tokens,
            extra=sample.extra,
        )


def _count_kept(sample: Sample, tokens: Counter[str], teacher: TeacherView | None) -> None:
    """The work that a perfect implementation would also have done."""
    own = [step for step in sample.steps if step.author == "student"]
    ended_by_student = sample.end is not None and not sample.tail and own[-1:] == sample.steps[-1:]
    kept = len(token_ids(own))
    if ended_by_student and sample.breach is None:
        kept += 1
    tokens["student_kept"] = min(kept, tokens["student_generated"])
    if teacher:
        read = sum(len(step.teacher_ids or step.ids) for step in own)
        tokens["teacher_needed"] = len(teacher.client.prompt.ids) + read
        if teacher.ran_out:
            tokens["teacher_context_cuts"] = 1


def _step_records(sample: Sample, start: int, limit: int) -> Iterator[StepRecord]:
    """The steps begin at `start` in the sample's tokens, and are cut at `limit`."""
    for index, step in enumerate(sample.steps):
        kept = (sample.kept is None or index < sample.kept) and start < limit
        scored = step if isinstance(step, ScoredStep) else None
        yield StepRecord(
            start=start if kept else None,
            end=min(start + len(step.ids), limit) if kept else None,
            text=step.text,
            value=scored.value if scored else None,
            entropy=scored.entropy if scored else None,
            boundary=scored.boundary if scored else None,
            author=step.author,
            withdrawn=bool(scored and scored.withdrawn),
            revised=bool(scored and scored.revision),
        )
        start += len(token_ids([step]))


def _loss_spans(
    sample: Sample, steps: list[StepRecord], start: int, end: int
) -> list[tuple[int, int]]:
    """The tokens from `start` to `end`, less the untrained steps."""
    spans = []
    for index in sorted(sample.untrained):
        step = steps[index]
        if step.start is not None and step.end is not None:
            spans.append((start, step.start))
            start = step.end
    spans.append((start, end))
    return [(first, stop) for first, stop in spans if first < stop]
