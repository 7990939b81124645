"""A trajectory as the viewer shows it: whole if it is short, otherwise what matters most."""

import heapq
import math
import random
from typing import Any

import msgspec

from motab_train.reporting.page import embeddable
from motab_train.store.trajectory import StepRecord, Trajectory

MAX_LABEL = 200
MAX_QUESTION = 3_000
MAX_STEP = 2_000
MAX_STEPS_TEXT = 12_000
MAX_TAIL = 6_000
MAX_STEPS = 150
MAX_SCORES = 600

# A text that was shortened: its start, how many characters are left out, and its end.
Text = str | tuple[str, int, str]


class Step(msgspec.Struct, frozen=True, omit_defaults=True):
    number: int
    text: Text
    author: str = "student"
    entropy: float | None = None
    in_sample: bool = True
    trained: bool = True
    withdrawn: bool = False
    revision: Text = ""  # the student's own, after this step


class Excerpt(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: Text
    question: Text
    answer: Text | None = None
    step_count: int
    steps: list[Step]
    scores: list[tuple[int, float, float | None]]  # step, value and boundary
    breach: int | None = None
    backtrack: int | None = None
    wrong_answer: bool = False  # the cause of the breach
    after_breach: Text = ""
    revision: Text = ""
    tail: Text = ""  # the correction, or any other text after the steps
    tail_trained: bool
    tokens: int
    trained_tokens: int
    finished: bool
    filtered: Text | None = None
    teacher: str | None = None


def excerpt(t: Trajectory, revision_text: str) -> Excerpt:
    order = _by_importance(t)
    scored = [(n, t.steps[n - 1]) for n in sorted(order[:MAX_SCORES])]
    steps_end = max((step.end or 0 for step in t.steps), default=0)
    stitched = bool(t.breach and t.steps and is_stitched(t, revision_text))
    return Excerpt(
        id=_shorten(t.id, MAX_LABEL),
        question=_shorten(t.question, MAX_QUESTION),
        answer=t.answer and _shorten(t.answer, MAX_LABEL),
        step_count=len(t.steps),
        steps=[_step(t, number, revision_text) for number in _readable(t, order)],
        scores=[
            (number, round(step.value, 4), _rounded(step.boundary))
            for number, step in scored
            if step.value is not None
        ],
        breach=t.breach,
        backtrack=t.backtrack,
        wrong_answer=t.breach_cause == "answer",
        after_breach=_shorten(t.after_breach or "", MAX_STEP),
        revision=_shorten(revision_text, MAX_LABEL) if stitched else "",
        tail=_shorten(tail_text(t), MAX_TAIL),
        tail_trained=any(end > steps_end for _, end in t.loss_spans),
        tokens=len(t.token_ids) - t.prompt_length,
        trained_tokens=t.trained_tokens,
        finished=t.finished,
        filtered=t.filtered and _shorten(t.filtered, MAX_LABEL),
        teacher=t.teacher,
    )


def answer_excerpt(answer: dict[str, Any], right_before: bool) -> dict[str, Any]:
    """A graded answer, in the fields that the viewer knows from trajectories."""
    limits = {
        "id": MAX_LABEL,
        "question": MAX_QUESTION,
        "answer": MAX_LABEL,
        "extracted": MAX_LABEL,
    }
    return {
        **{key: _shorten(answer.get(key) or "", most) for key, most in limits.items()},
        **{key: answer[key] for key in ("correct", "finished")},
        "tail": _shorten(answer["response"], MAX_TAIL),
        "right_before": right_before,
    }


def is_stitched(t: Trajectory, revision_text: str) -> bool:
    """A late breach leaves its own step out, and is stitched all the same."""
    kept = [step for step in t.steps if step.start is not None]
    follows_text = t.text.endswith(revision_text + (t.correction or ""))
    return t.steps[-1].start is not None or (follows_text and not (kept and kept[-1].revised))


def _shorten(text: str, most: int) -> Text:
    half = most // 2
    return text if len(text) <= most else (text[:half], len(text) - 2 * half, text[-half:])


def _rounded(score: float | None) -> float | None:
    return None if score is None else round(score, 4)


def _by_importance(t: Trajectory) -> list[int]:
    """Step numbers, by their distance from the first step, the backtrack point or the last."""
    last, backtrack = len(t.steps), t.backtrack or 1
    return sorted(range(1, last + 1), key=lambda n: min(n - 1, abs(n - backtrack), last - n))


def _readable(t: Trajectory, order: list[int]) -> list[int]:
    chosen, room = [], MAX_STEPS_TEXT
    for number in order[:MAX_STEPS]:
        room -= min(len(t.steps[number - 1].text), MAX_STEP)
        if room < 0:
            break
        chosen.append(number)
    return sorted(chosen)


def _step(t: Trajectory, number: int, revision_text: str) -> Step:
    step = t.steps[number - 1]
    return Step(
        number=number,
        text=_shorten(step.text, MAX_STEP),
        author=step.author,
        entropy=_rounded(step.entropy),
        in_sample=step.start is not None,
        trained=_trained(step, t.loss_spans),
        withdrawn=step.withdrawn,
        revision=_shorten(revision_text, MAX_LABEL) if step.revised else "",
    )


def _trained(step: StepRecord, spans: list[tuple[int, int]]) -> bool:
    if step.start is None or step.end is None:
        return False
    return any(start < step.end and step.start < end for start, end in spans)


def tail_text(t: Trajectory) -> str:
    if t.correction is not None:
        return t.correction
    steps = "".join(step.text for step in t.steps if step.start is not None)
    return t.text[len(steps) :] if t.text.startswith(steps) else ""


class Sample:
    """Gives each trajectory a random rank, and keeps the lowest ranks that fit, at least one."""

    def __init__(self, max_bytes: int, revision_text: str) -> None:
        self.seen = 0
        self._room, self._revision_text = max_bytes, revision_text
        self._random = random.Random(0)
        self._kept: list[tuple[float, int, bytes]] = []  # a heap with the highest rank on top
        # Nothing above a dropped rank gets in, or short trajectories would fill the gaps.
        self._cutoff = math.inf

    def add(self, trajectory: Trajectory | dict[str, Any]) -> None:
        """A dict is an excerpt already."""
        self.seen += 1
        rank = self._random.random()
        if rank >= self._cutoff:
            return
        if isinstance(trajectory, Trajectory):
            encoded = embeddable(excerpt(trajectory, self._revision_text))
        else:
            encoded = embeddable(trajectory)
        heapq.heappush(self._kept, (-rank, self.seen, encoded))
        self._room -= len(encoded)
        while self._room < 0 and len(self._kept) > 1:
            negated, _, dropped = heapq.heappop(self._kept)
            self._room += len(dropped)
            self._cutoff = -negated

    def excerpts(self) -> list[msgspec.Raw]:
        """In the order of the file."""
        return [msgspec.Raw(kept[2]) for kept in sorted(self._kept, key=lambda kept: kept[1])]
