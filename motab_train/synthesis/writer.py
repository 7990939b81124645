"""From a question to a line of `trajectories.jsonl`."""

import asyncio
import dataclasses
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn, cast

import msgspec
from msgspec.structs import replace

from motab_train.chat import Bridge, ChatModel
from motab_train.config.settings import ATTEMPT_FIELDS, Recipe
from motab_train.data import Question, fill_prompt, has_plain_answer
from motab_train.errors import UserError
from motab_train.grading.comparison import Verdict
from motab_train.grading.grader import Grader
from motab_train.methods import Method, Sample, ScoredStep, Task
from motab_train.methods.protocols import Teacher, token_ids
from motab_train.methods.rft import keep_if_correct
from motab_train.store.targets import Targets
from motab_train.store.trajectory import StepRecord, Trajectory, Twin, escaped_line, trajectory_line
from motab_train.synthesis.attempts import Attempt, StoredAttempt
from motab_train.synthesis.client import Model, ModelClient
from motab_train.synthesis.drafts import Replies
from motab_train.synthesis.student import StudentView
from motab_train.synthesis.teacher import TeacherView


@dataclass(frozen=True, slots=True)
class Assignment:
    id: str
    question: Question
    attempt: StoredAttempt | None = None
    right_attempt: StoredAttempt | None = None  # at the same question, and not its own

    @property
    def position(self) -> int:
        """Of its question, among all that were read."""
        return int(self.id.partition("-")[0])

    def hints(self) -> dict[str, str]:
        """For the teacher's prompt."""
        if self.attempt is None:
            return {}
        own = self.attempt.read()
        right = self.right_attempt.read().reply if self.right_attempt else ""
        return {"attempt": own.reply, "feedback": own.feedback, "right_attempt": right}


def assignments(numbered: Sequence[tuple[int, Question]], samples: int) -> list[Assignment]:
    """Ids come from the question's position, since its own id may be repeated."""
    return [Assignment(f"{n}-{k}", question) for n, question in numbered for k in range(samples)]


def teacher_message(recipe: Recipe, question: Question, hints: Mapping[str, str]) -> str:
    if recipe.teacher.prompt is None:
        return fill_prompt(recipe.data.prompt, question)
    return fill_prompt(recipe.teacher.prompt, question, hints)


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
    keep_targets: Callable[[Trajectory, Targets], None] | None = None
    method_round: int = 1

    async def __call__(self, assignment: Assignment, replies: Replies | None = None) -> bytes:
        """Runs the method on one question. `replies` are the drafts of an earlier start."""
        recipe, question = self.recipe, assignment.question
        attempt = assignment.attempt.read() if assignment.attempt else None
        tokens = Counter(attempt.tokens if attempt else {})
        student, teacher = self._views(assignment, tokens, replies, attempt)
        grading = _Grading(self.grader, self.student.chat, question, tokens)
        if attempt:
            grading.remember(attempt)
            reason = self._why_unasked(assignment, attempt, teacher)
            if reason:
                written = student.passage(attempt.token_ids, attempt.end, full=True)
                sample = Sample(written.steps, written.end, filtered=reason)
                record = self._record(assignment, sample, student, None, {**tokens, "unasked": 1})
                return trajectory_line(replace(record, correct=attempt.correct))

        task = Task(
            question=question,
            recipe=recipe,
            round=self.round,
            student=student,
            teacher=teacher or cast(Teacher, _NoTeacher()),
            random=random.Random(self._seed(assignment)),
            is_correct=grading.is_correct,
            gradable=self.grader.can_judge(question),
            end_of_turn=self.student.chat.end_of_turn,
            options={**(self.method.options or {}), **recipe.method_options},
            method_round=self.method_round,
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
        trajectory = self._record(assignment, sample, student, teacher, {})
        if self.keep_targets and teacher and trajectory.loss_spans:
            targets = await teacher.soft_targets(sample, trajectory)
            await asyncio.to_thread(self.keep_targets, trajectory, targets)
        correct = await grading.observed(trajectory)
        return trajectory_line(replace(trajectory, correct=correct, tokens=dict(tokens)))

    async def attempt(self, assignment: Assignment) -> bytes:
        """The student's whole answer and its verdict, as a line of `attempts.jsonl`."""
        chat, question = self.student.chat, assignment.question
        tokens: Counter[str] = Counter()
        student, _ = self._views(assignment, tokens)
        ids, end = await student.client.generate([], student.max_response)
        reply = graded_text(chat, ids)
        verdict = None
        if self.grader.can_judge(question):
            finished = end is not None and chat.ends_turn(end)
            verdict = await _Grading(self.grader, chat, question, tokens).verdict(reply, finished)
        attempt = Attempt(
            id=assignment.id,
            question_id=question.id,
            response=chat.decode(ids),
            correct=verdict.correct if verdict else None,
            feedback=verdict.feedback if verdict else "",
            reply=reply,
            token_ids=ids,
            end=end,
            tokens=dict(tokens),
        )
        return escaped_line(msgspec.json.encode(attempt))

    async def add_targets(self, assignment: Assignment, stored: Trajectory) -> bytes:
        """Scores a sample of another run, which has no soft targets for this one's loss."""
        tokens: Counter[str] = Counter()
        _, teacher = self._views(assignment, tokens)
        assert teacher and self.keep_targets
        if stored.loss_spans:
            targets = await teacher.stored_targets(stored)
            await asyncio.to_thread(self.keep_targets, stored, targets)
        return trajectory_line(replace(stored, tokens=dict(tokens)))

    def _seed(self, assignment: Assignment) -> str:
        return f"{self.recipe.seed}/{self.purpose}/{self.round}/{assignment.id}"

    def _views(
        self,
        assignment: Assignment,
        tokens: Counter[str],
        replies: Replies | None = None,
        attempt: Attempt | None = None,
    ) -> tuple[StudentView, TeacherView | None]:
        """Each model, with its own prompt for the question."""
        recipe, question, seed = self.recipe, assignment.question, self._seed(assignment)
        message = fill_prompt(recipe.data.prompt, question)
        prompt = self.student.chat.prompt(message, question.history)
        client = ModelClient(self.student, prompt, seed, tokens, replies, attempt)
        student = StudentView(client, recipe)
        if not (self.teacher and self.bridge):
            return student, None
        message = teacher_message(recipe, question, assignment.hints())
        prompt = self.teacher.chat.prompt(message, question.history)
        client = ModelClient(self.teacher, prompt, seed, tokens, replies)
        return student, TeacherView(client, student, self.bridge)

    def _why_unasked(
        self, assignment: Assignment, attempt: Attempt, teacher: TeacherView | None
    ) -> str | None:
        """Why the teacher cannot be given the prompt that the recipe has for it, if it cannot."""
        settings = self.recipe.teacher
        if teacher is None or not settings.shows(*ATTEMPT_FIELDS):
            return None
        if settings.shows("right_attempt") and assignment.right_attempt is None:
            return "no other attempt is right"
        if teacher.max_response <= len(attempt.token_ids):
            return "the teacher's prompt is too long"
        return None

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

    def _record(
        self,
        assignment: Assignment,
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
            prompt=fill_prompt(self.recipe.data.prompt, assignment.question),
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
            twin=_twin(sample, ids, len(prompt), len(ending), chat) if spans else None,
            filtered=sample.filtered or (None if spans else "no token to train on"),
            tokens=tokens,
            extra=sample.extra,
        )


class _Grading:
    """Grades each of a trajectory's replies once."""

    def __init__(
        self, grader: Grader, chat: ChatModel, question: Question, tokens: Counter[str]
    ) -> None:
        self._grader = grader
        self._chat = chat
        self._question = question
        self._tokens = tokens
        self._verdicts: dict[tuple[str, bool], Verdict] = {}

    def remember(self, attempt: Attempt) -> None:
        if attempt.correct is not None:
            finished = attempt.end is not None and self._chat.ends_turn(attempt.end)
            self._verdicts[attempt.reply, finished] = Verdict(attempt.correct, None, "ok")

    async def verdict(self, reply: str, finished: bool) -> Verdict:
        if (reply, finished) not in self._verdicts:
            verdict = await asyncio.to_thread(self._grader.judge, self._question, reply, finished)
            if verdict.status in ("timeout", "bad_gold"):
                self._tokens[f"grading_{verdict.status}"] += 1
            self._verdicts[reply, finished] = verdict
        return self._verdicts[reply, finished]

    async def is_correct(self, sample: Sample) -> bool:
        verdict = await self.verdict(graded_text(self._chat, sample.ids), sample.end is not None)
        return verdict.correct

    async def observed(self, trajectory: Trajectory) -> bool | None:
        """For the record. A grader that was written for the benchmarks may not know this row."""
        if not (self._grader.function or has_plain_answer(self._question)):
            return None
        stop = len(trajectory.token_ids) - trajectory.finished
        reply = graded_text(self._chat, trajectory.token_ids[trajectory.prompt_length : stop])
        try:
            verdict = await self.verdict(reply, trajectory.finished)
        except UserError:
            self._tokens["grading_error"] += 1
            return None
        return None if verdict.status == "bad_gold" else verdict.correct


def _twin(sample: Sample, ids: list[int], prompt: int, ending: int, chat: ChatModel) -> Twin | None:
    """`ids` are the stitched sample's, in which the correction may have been cut."""
    if sample.twin is None:
        return None
    steps, revision = sample.twin
    correction = ids[prompt + len(sample.ids) - len(sample.tail) + revision :]
    before = ids[: prompt + len(token_ids(sample.steps[:steps]))]
    if not correction:
        return None
    own = [*before, *correction]
    return Twin(own, [(len(before), len(own))], chat.decode(own[prompt : len(own) - ending]))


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
