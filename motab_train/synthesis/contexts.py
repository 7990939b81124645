"""From a stored sample, the context in which the teacher scored or wrote each of its parts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from motab_train.chat import ChatModel
from motab_train.methods.monitoring import backtrack_point
from motab_train.methods.protocols import Passage, Step
from motab_train.store.trajectory import StepRecord, Trajectory


class Stretch(NamedTuple):
    start: int  # in the response
    passage: Passage
    after: Sequence[Step]  # what the teacher had read


def stretches(sample: Trajectory, chat: ChatModel) -> Iterator[Stretch]:
    """All of the response but its revision texts, which the teacher neither scored nor wrote."""
    ids, prompt = sample.token_ids, sample.prompt_length
    stop = len(ids) - sample.finished
    end = ids[-1] if sample.finished else None

    def as_steps(numbers: Sequence[int]) -> list[Step]:
        records = [sample.steps[number] for number in numbers]
        return [Step(tuple(ids[step.start : step.end]), step.text) for step in records]

    standing: list[int] = []
    unread: list[int] = []  # the steps since the last revision, which end `standing`
    start = position = prompt

    def stretch(tail: Sequence[Step] = (), end: int | None = None) -> Stretch:
        before = standing[: len(standing) - len(unread)]
        passage = Passage([*as_steps(unread), *tail], end=end)
        return Stretch(start - prompt, passage, as_steps(before))

    for number, step in enumerate(sample.steps):
        if step.start is None or step.end is None:
            break
        standing.append(number)
        unread.append(number)
        position = step.end
        if step.revised:
            yield stretch()
            standing = standing[: _first_withdrawn(sample.steps, standing)]
            unread = []
            start = position = _after_revision(sample, number, chat)

    if sample.backtrack is None:
        rest = [Step(tuple(ids[position:stop]), "")] if position < stop else []
        if unread or rest:
            yield stretch(rest, end)
        return
    if unread:
        yield stretch()
    position = _correction_start(sample, position, stop, chat)
    context = [number for number in standing if number < sample.backtrack - 1]
    correction = Passage([Step(tuple(ids[position:stop]), "")], end=end)
    if position < stop:
        yield Stretch(position - prompt, correction, as_steps(context))


def _first_withdrawn(steps: Sequence[StepRecord], standing: list[int]) -> int:
    """The index in `standing` from which the revision after its last step took them back."""
    marked = [index for index, number in enumerate(standing) if steps[number].withdrawn]
    if not any(step.revised for step in steps[standing[-1] + 1 :]):
        return marked[0]
    # The record does not say which of two revisions withdrew a step.
    return max(marked[0], backtrack_point([steps[number].value or 0 for number in standing]) - 1)


def _after_revision(sample: Trajectory, number: int, chat: ChatModel) -> int:
    following = sample.steps[number + 1].start if number + 1 < len(sample.steps) else None
    if following is not None:
        return following
    stop = len(sample.token_ids) - sample.finished
    if sample.backtrack is None:
        return stop
    return _correction_start(sample, sample.steps[number].end or stop, stop, chat)


def _correction_start(sample: Trajectory, position: int, stop: int, chat: ChatModel) -> int:
    """The first place from which the sample spells its correction, which may have been cut."""
    correction = sample.correction or ""
    starts = range(position, stop)
    spelt = (n for n in starts if correction.startswith(chat.decode(sample.token_ids[n:stop])))
    return next(spelt, stop)
