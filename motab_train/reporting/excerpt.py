"""What the report's viewer shows: a random sample of trajectories and answers, each shortened."""

import heapq
import math
import random
from collections.abc import Callable

import msgspec

from motab_train.reporting.page import embeddable
from motab_train.store.reader import Answer
from motab_train.store.trajectory import StepRecord, Trajectory

# In characters.
_MAX_LABEL = 200
_MAX_QUESTION = 3_000
_MAX_STEP = 2_000
_MAX_STEPS_TEXT = 12_000
_MAX_TAIL = 6_000

# In steps: those whose text is shown, and those whose value is drawn.
_MAX_STEPS = 150
_MAX_SCORES = 600

# A text that was shortened: its start, how many characters are left out, and its end.
_Text = str | tuple[str, int, str]


class _Step(msgspec.Struct, frozen=True, omit_defaults=True):
    number: int
    text: _Text
    author: str = "student"
    entropy: float | None = None
    in_sample: bool = True
    trained: bool = True
    withdrawn: bool = False
    revision: _Text = ""  # the student's own, after this step


class _Excerpt(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: _Text
    question: _Text
    answer: _Text | None = None
    step_count: int
    steps: list[_Step]
    scores: list[tuple[int, float, float | None]]  # step, value and boundary
    breach: int | None = None
    backtrack: int | None = None
    wrong_answer: bool = False  # the cause of the breach
    after_breach: _Text = ""
    revision: _Text = ""
    tail: _Text = ""  # the correction, or any other text after the steps
    tail_trained: bool
    tokens: int
    trained_tokens: int
    finished: bool
    filtered: _Text | None = None
    teacher: str | None = None


def trajectory_excerpt(trajectory: Trajectory, revision_text: str) -> _Excerpt:
    """The whole trajectory if it is short, and otherwise the steps that matter most."""
    order = _by_importance(trajectory)
    scored = [(number, trajectory.steps[number - 1]) for number in sorted(order[:_MAX_SCORES])]
    steps_end = max((step.end or 0 for step in trajectory.steps), default=0)
    stitched = bool(
        trajectory.breach and trajectory.steps and is_stitched(trajectory, revision_text)
    )
    return _Excerpt(
        id=_shorten(trajectory.id, _MAX_LABEL),
        question=_shorten(trajectory.question, _MAX_QUESTION),
        answer=trajectory.answer and _shorten(trajectory.answer, _MAX_LABEL),
        step_count=len(trajectory.steps),
        steps=[_step(trajectory, number, revision_text) for number in _readable(trajectory, order)],
        scores=[
            (number, round(step.value, 4), _rounded(step.boundary))
            for number, step in scored
            if step.value is not None
        ],
        breach=trajectory.breach,
        backtrack=trajectory.backtrack,
        wrong_answer=trajectory.breach_cause == "answer",
        after_breach=_shorten(trajectory.after_breach or "", _MAX_STEP),
        revision=_shorten(revision_text, _MAX_LABEL) if stitched else "",
        tail=_shorten(tail_text(trajectory), _MAX_TAIL),
        tail_trained=any(end > steps_end for _, end in trajectory.loss_spans),
        tokens=len(trajectory.token_ids) - trajectory.prompt_length,
        trained_tokens=trajectory.trained_tokens,
        finished=trajectory.finished,
        filtered=trajectory.filtered and _shorten(trajectory.filtered, _MAX_LABEL),
        teacher=trajectory.teacher,
    )


def answer_excerpt(answer: Answer, right_before: bool) -> dict[str, object]:
    """A graded answer, in the fields that the viewer knows from trajectories."""
    return {
        "id": _shorten(answer["id"] or "", _MAX_LABEL),
        "question": _shorten(answer.get("question") or "", _MAX_QUESTION),
        "answer": _shorten(answer.get("answer") or "", _MAX_LABEL),
        "extracted": _shorten(answer.get("extracted") or "", _MAX_LABEL),
        "correct": answer["correct"],
        "finished": answer["finished"],
        "tail": _shorten(answer["response"], _MAX_TAIL),
        "right_before": right_before,
    }


def is_stitched(trajectory: Trajectory, revision_text: str) -> bool:
    """Whether the revision text stands between the steps and the correction."""
    if trajectory.steps[-1].start is not None:
        return True
    # A late breach leaves its own step out, and is stitched all the same.
    kept = [step for step in trajectory.steps if step.start is not None]
    if kept and kept[-1].revised:  # then the revision text is the student's own
        return False
    return trajectory.text.endswith(revision_text + (trajectory.correction or ""))


def tail_text(trajectory: Trajectory) -> str:
    """The correction, or any other text after the steps."""
    if trajectory.correction is not None:
        return trajectory.correction
    steps = "".join(step.text for step in trajectory.steps if step.start is not None)
    return trajectory.text[len(steps) :] if trajectory.text.startswith(steps) else ""


def _shorten(text: str, most: int) -> _Text:
    if len(text) <= most:
        return text
    half = most // 2
    return text[:half], len(text) - 2 * half, text[-half:]


def _rounded(score: float | None) -> float | None:
    return None if score is None else round(score, 4)


def _by_importance(trajectory: Trajectory) -> list[int]:
    """Step numbers, by their distance from the first step, the backtrack point or the last."""
    last = len(trajectory.steps)
    backtrack = trajectory.backtrack or 1

    def distance(number: int) -> int:
        return min(number - 1, abs(number - backtrack), last - number)

    return sorted(range(1, last + 1), key=distance)


def _readable(trajectory: Trajectory, order: list[int]) -> list[int]:
    """The first steps of `order`, as many as the limits on text allow."""
    chosen = []
    characters_left = _MAX_STEPS_TEXT
    for number in order[:_MAX_STEPS]:
        characters_left -= min(len(trajectory.steps[number - 1].text), _MAX_STEP)
        if characters_left < 0:
            break
        chosen.append(number)
    return sorted(chosen)


def _step(trajectory: Trajectory, number: int, revision_text: str) -> _Step:
    step = trajectory.steps[number - 1]
    return _Step(
        number=number,
        text=_shorten(step.text, _MAX_STEP),
        author=step.author,
        entropy=_rounded(step.entropy),
        in_sample=step.start is not None,
        trained=is_trained(step, trajectory.loss_spans),
        withdrawn=step.withdrawn,
        revision=_shorten(revision_text, _MAX_LABEL) if step.revised else "",
    )


def is_trained(step: StepRecord, spans: list[tuple[int, int]]) -> bool:
    if step.start is None or step.end is None:
        return False
    return any(start < step.end and step.start < end for start, end in spans)


class RandomExcerpts:
    """Gives each entry a random rank, and keeps the lowest ranks that fit, at least one."""

    def __init__(self, max_bytes: int) -> None:
        self.offered = 0
        self._bytes_left = max_bytes
        self._random = random.Random(0)
        # Each is a negated rank, a place in the file and JSON, so the highest rank is on top.
        self._heap: list[tuple[float, int, bytes]] = []
        # Nothing above a dropped rank gets in, or short trajectories would fill the gaps.
        self._cutoff = math.inf

    def offer(self, make_excerpt: Callable[[], object]) -> None:
        """Most entries of a large round are turned down, and their excerpts are never made."""
        self.offered += 1
        rank = self._random.random()
        if rank >= self._cutoff:
            return
        encoded = embeddable(make_excerpt())
        heapq.heappush(self._heap, (-rank, self.offered, encoded))
        self._bytes_left -= len(encoded)
        while self._bytes_left < 0 and len(self._heap) > 1:
            negated_rank, _, dropped = heapq.heappop(self._heap)
            self._bytes_left += len(dropped)
            self._cutoff = -negated_rank

    def kept(self) -> list[msgspec.Raw]:
        """In the order in which they were offered."""
        in_order = sorted(self._heap, key=lambda entry: entry[1])
        return [msgspec.Raw(encoded) for _, _, encoded in in_order]
