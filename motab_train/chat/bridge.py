"""The student's steps as the teacher reads them, and the teacher's text as the student writes."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby, zip_longest
from typing import Literal

from motab_train.chat.model import ChatModel
from motab_train.chat.vocabulary import REPLACEMENT, Spelling, Vocabulary


def vocabularies_agree(a: Vocabulary, b: Vocabulary) -> bool:
    """Whether the ordinary tokens are the same. Added tokens may differ."""
    pairs = enumerate(zip_longest(a.pieces, b.pieces, fillvalue=REPLACEMENT))
    return all(x == y or i in a.added or i in b.added for i, (x, y) in pairs)


class Crossing:
    """One direction between two models."""

    def __init__(self, source: ChatModel, target: ChatModel, shared: bool) -> None:
        ours, theirs = source.vocabulary, target.vocabulary
        self._target = theirs
        self._limit = (
            min(len(ours.pieces), len(theirs.pieces), target.embedding_size) if shared else 0
        )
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


logger = logging.getLogger(__name__)

PARAGRAPH = "\n\n"
_SEAM_TOKENS = 4

Cut = tuple[int, int, Literal["close", "markup", "token"]]
"""Bytes of the teacher's text that the student does not get as they are."""


class Bridge:
    """Translates between two models' vocabularies and reasoning formats."""

    def __init__(self, student: ChatModel, teacher: ChatModel) -> None:
        self._student, self._teacher = student, teacher
        self.shared_vocabulary = vocabularies_agree(student.vocabulary, teacher.vocabulary)
        self._up = Crossing(student, teacher, self.shared_vocabulary)
        self._down = Crossing(teacher, student, self.shared_vocabulary)
        self._within_student = Crossing(student, student, shared=True)
        self._same_close = student.close_ids == teacher.close_ids and self._up.keeps(
            student.close_ids
        )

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
        if not step_ids or (self._up.keeps(step_ids) and not self._may_close(step_ids)):
            return tuple(step_ids)
        step = self._student.vocabulary.spell(step_ids)
        close = None if self._same_close else self._student.find_close(step)
        if close is None:
            ids = self._up.carry(step)
        else:
            ids = self._up.carry(step, 0, close[0])
            ids += _seam(self._teacher, ids, self._teacher.format.reasoning_close or PARAGRAPH)
            ids += self._up.carry(step, _past_padding(self._student, step, close[1]))
        return tuple(ids or self._placeholder)

    def to_student(
        self, teacher_ids: Sequence[int], *, before: Sequence[int], finished: bool
    ) -> list[int]:
        """What the teacher wrote, in the student's ids and format, to follow the ids `before`."""
        student = self._student
        text = self._teacher.vocabulary.spell(teacher_ids)
        reasoning = student.format.thinks and not student.find_close(
            student.vocabulary.spell(before)
        )
        ids: list[int] = []
        position = 0
        for start, end, kind in self._cuts(text):
            as_written = kind == "close" and reasoning and self._same_close
            if as_written and not student.close_markers:
                reasoning = False  # a close of ordinary text may share its tokens with its context
                continue
            ids += self._down.carry(text, position, max(start, position))
            if as_written:
                ids += self._down.carry(text, start, end)
            elif kind != "token":
                closes = kind == "close" and reasoning
                left = [*before[-_SEAM_TOKENS:], *ids[-_SEAM_TOKENS:]]
                if closes or left:
                    seam = student.format.reasoning_close if closes else PARAGRAPH
                    ids += _seam(student, left, seam)
                end = _past_padding(self._teacher, text, end)
            reasoning = reasoning and kind != "close"
            position = max(position, end)
        ids += self._down.carry(text, position)
        ids = [i for i in ids if i not in student.stop_ids]
        return self._close_before_answer(ids, before) if reasoning and finished else ids

    def _may_close(self, step_ids: Sequence[int]) -> bool:
        """Whether the step might hold a close that the teacher spells differently."""
        if self._same_close or not self._student.format.thinks:
            return False
        markers = self._student.close_markers
        return not markers or not markers.isdisjoint(step_ids)

    def _cuts(self, text: Spelling) -> list[Cut]:
        """The markup in the teacher's text, in order. A later cut may overlap an earlier one."""
        close = self._teacher.find_close(text)
        cuts: list[Cut] = [(*close, "close")] if close else []
        for match in self._markup.finditer(text.data):
            if not (close and close[0] <= match.start() and match.end() <= close[1]):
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
        gap = text.data.rfind(b"\n\n", 0, boxed if boxed >= 0 else len(text.data.rstrip()))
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
