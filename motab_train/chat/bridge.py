"""The student's steps as the teacher reads them, and the teacher's text as the student writes."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby, zip_longest
from typing import Literal

from motab_train.chat.model import ChatModel
from motab_train.chat.vocabulary import REPLACEMENT, Spelling, Vocabulary

logger = logging.getLogger(__name__)

_PARAGRAPH = "\n\n"
_SEAM_TOKENS = 4

_Cut = tuple[int, int, Literal["close", "markup", "token"]]
"""Bytes of the teacher's text that the student does not get as they are."""


class Bridge:
    """Translates between two models' vocabularies and reasoning formats."""

    def __init__(self, student: ChatModel, teacher: ChatModel) -> None:
        self._student = student
        self._teacher = teacher
        self.shared_vocabulary = _vocabularies_agree(student.vocabulary, teacher.vocabulary)
        self._to_teacher = _Crossing(student, teacher, self.shared_vocabulary)
        self._to_student = _Crossing(teacher, student, self.shared_vocabulary)
        self._within_student = _Crossing(student, student, shared=True)
        same_ids = student.close_ids == teacher.close_ids
        self._same_close = same_ids and self._to_teacher.keeps(student.close_ids)

        tags = {"<think>", "</think>"}
        for format in (student.format, teacher.format):
            tags |= {format.reasoning_open.strip(), format.reasoning_close.strip()}
        patterns = [teacher.format.header_pattern]
        patterns += map(re.escape, sorted(tags, key=len, reverse=True))
        self._markup = re.compile("|".join(filter(None, patterns)).encode())
        self._control_ids = teacher.vocabulary.special - {teacher.vocabulary.unknown}
        self._control_ids |= frozenset(teacher.stop_ids)

    def to_teacher(self, step_ids: Sequence[int]) -> tuple[int, ...]:
        """One of the student's steps in the teacher's ids; empty only if the step is."""
        if not step_ids or (self._to_teacher.keeps(step_ids) and not self._may_close(step_ids)):
            return tuple(step_ids)
        step = self._student.vocabulary.spell(step_ids)
        close = None if self._same_close else self._student.find_close(step)
        if close is None:
            ids = self._to_teacher.carry(step)
        else:
            close_start, close_end = close
            answer_start = _past_padding(self._student, step, close_end)
            ids = self._to_teacher.carry(step, 0, close_start)
            ids += _seam(self._teacher, ids, self._teacher.format.reasoning_close or _PARAGRAPH)
            ids += self._to_teacher.carry(step, answer_start)
        return tuple(ids or self._placeholder)

    def to_student(
        self, teacher_ids: Sequence[int], *, before: Sequence[int], finished: bool
    ) -> list[int]:
        """What the teacher wrote, in the student's ids and format, to follow the ids `before`."""
        student = self._student
        text = self._teacher.vocabulary.spell(teacher_ids)
        reasoning = student.format.thinks  # whether the student's reasoning is still open
        if reasoning and student.find_close(student.vocabulary.spell(before)):
            reasoning = False
        ids: list[int] = []
        position = 0
        for start, end, kind in self._cuts(text):
            as_written = kind == "close" and reasoning and self._same_close
            if as_written and not student.close_markers:
                reasoning = False  # a close of ordinary text may share its tokens with its context
                continue
            ids += self._to_student.carry(text, position, max(start, position))
            if as_written:
                ids += self._to_student.carry(text, start, end)
            elif kind != "token":
                closes = kind == "close" and reasoning
                left = [*before[-_SEAM_TOKENS:], *ids[-_SEAM_TOKENS:]]
                if closes or left:
                    seam = student.format.reasoning_close if closes else _PARAGRAPH
                    ids += _seam(student, left, seam)
                end = _past_padding(self._teacher, text, end)
            reasoning = reasoning and kind != "close"
            position = max(position, end)
        ids += self._to_student.carry(text, position)
        ids = [i for i in ids if i not in student.stop_ids]
        if reasoning and finished:
            return self._close_before_answer(ids, before)
        return ids

    def _may_close(self, step_ids: Sequence[int]) -> bool:
        """Whether the step might hold a close that the teacher spells differently."""
        if self._same_close or not self._student.format.thinks:
            return False
        markers = self._student.close_markers
        return not markers or not markers.isdisjoint(step_ids)

    def _cuts(self, text: Spelling) -> list[_Cut]:
        """The markup in the teacher's text, in order. A later cut may overlap an earlier one."""
        close = self._teacher.find_close(text)
        cuts: list[_Cut] = [(*close, "close")] if close else []
        for match in self._markup.finditer(text.data):
            is_in_close = close and close[0] <= match.start() and match.end() <= close[1]
            if not is_in_close:
                cuts.append((*match.span(), "markup"))
        for n, token in enumerate(text.ids):
            if token in self._control_ids:
                cuts.append((text.offsets[n], text.offsets[n + 1], "token"))
        return sorted(cuts, key=lambda cut: cut[0])

    def _close_before_answer(self, ids: list[int], before: Sequence[int]) -> list[int]:
        """Close the reasoning before the last paragraph with a \\boxed answer, or else the last."""
        student = self._student
        text = student.vocabulary.spell(ids)
        boxed = text.data.rfind(rb"\boxed")
        last = boxed if boxed >= 0 else len(text.data.rstrip())
        gap = text.data.rfind(b"\n\n", 0, last)
        answer = gap + 2 if gap >= 0 else 0
        ids = self._within_student.carry(text, 0, answer)
        ids += _seam(student, [*before[-_SEAM_TOKENS:], *ids], student.format.reasoning_close)
        return ids + self._within_student.carry(text, answer)

    @cached_property
    def _placeholder(self) -> list[int]:
        """Stands for a step that the teacher's tokenizer drops, since a value needs a token."""
        vocabulary = self._teacher.vocabulary
        token = vocabulary.unknown
        if token is None:
            token = next(i for i in range(len(vocabulary.pieces)) if i not in vocabulary.added)
        logger.warning(
            "The teacher's tokenizer drops the whole of some steps; it scores them as %r",
            vocabulary.decode([token]),
        )
        return [token]


def _vocabularies_agree(first: Vocabulary, second: Vocabulary) -> bool:
    """Whether the ordinary tokens are the same. Added tokens may differ."""
    added = first.added | second.added
    pairs = zip_longest(first.pieces, second.pieces, fillvalue=REPLACEMENT)
    return all(ours == theirs or token in added for token, (ours, theirs) in enumerate(pairs))


class _Crossing:
    """One direction between two models."""

    def __init__(self, source: ChatModel, target: ChatModel, shared: bool) -> None:
        ours, theirs = source.vocabulary, target.vocabulary
        self._target = theirs
        self._limit = 0  # no id from here on is kept
        if shared:
            self._limit = min(len(ours.pieces), len(theirs.pieces), target.embedding_size)
        self._changed = frozenset(
            i
            for i in ours.added | theirs.added
            if i < self._limit and ours.pieces[i] != theirs.pieces[i]
        )

    def keeps(self, ids: Sequence[int]) -> bool:
        """Whether all of `ids` mean the same to the target."""
        return max(ids, default=0) < self._limit and self._changed.isdisjoint(ids)

    def carry(self, text: Spelling, start: int = 0, end: int | None = None) -> list[int]:
        """A range of the bytes of `text`, in the target's ids."""
        end = len(text.data) if end is None else end
        ids: list[int] = []
        for kept, group in groupby(text.within(start, end), lambda n: self._keeps(text.ids[n])):
            if kept:
                run = list(group)
                ids += self._target.encode_bytes(text.data[start : text.offsets[run[0]]])
                ids += text.ids[run[0] : run[-1] + 1]
                start = text.offsets[run[-1] + 1]
        return ids + self._target.encode_bytes(text.data[start:end])

    def _keeps(self, token: int) -> bool:
        return token < self._limit and token not in self._changed


def _seam(model: ChatModel, left: Sequence[int], seam: str) -> list[int]:
    """The ids of `seam`, less those of its leading newlines that `left` already ends in."""
    tail = model.decode(left[-_SEAM_TOKENS:])
    present = len(tail) - len(tail.rstrip("\n"))
    wanted = len(seam) - len(seam.lstrip("\n"))
    return model.vocabulary.encode_markup(seam[min(present, wanted) :])


def _past_padding(writer: ChatModel, text: Spelling, position: int) -> int:
    """Skip the whitespace that follows markup, since a seam brings its own."""
    close = writer.format.reasoning_close.encode()
    padding = close[len(close.rstrip()) :]
    if text.data.startswith(padding, position):
        position += len(padding)
    while text.data[position : position + 1] == b"\n":
        position += 1
    return position
