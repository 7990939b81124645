"""Where one step ends and the next begins."""

import codecs
from bisect import bisect_left
from collections.abc import Sequence

from motab_train.chat.model import ChatModel
from motab_train.chat.vocabulary import Spelling
from motab_train.errors import UserError

_CONTINUATIONS = frozenset(bytes([byte]) for byte in range(0x80, 0xC0))


class StepSplitter:
    """A step ends with the token that completes the delimiter, or at the cap.

    Each end depends only on the tokens from its step's start, and is reported only once no later
    token could move it. So a stream gives the same steps however it is cut into calls.
    """

    def __init__(self, chat: ChatModel, delimiter: str, max_step_tokens: int) -> None:
        if not delimiter or max_step_tokens < 1:
            raise UserError("Steps need a step_delimiter, and max_step_tokens of at least 1.")
        self._vocabulary = chat.vocabulary
        self._delimiter = delimiter.encode()
        self._cap = max_step_tokens

    def split(self, ids: Sequence[int], final: bool) -> list[int]:
        """The end offsets of the complete steps in `ids`, which begin at a step's start.

        With `final`, what is left over is a last step.
        """
        tokens = self._vocabulary.spell(ids)
        ends: list[int] = []
        start = 0
        while (end := self._step_end(tokens, start)) is not None:
            ends.append(end)
            start = end
        if final and start < len(ids):
            ends.append(len(ids))
        return ends

    def whole_characters(self, ids: Sequence[int]) -> int:
        """The length of the longest prefix of `ids` that does not end inside a character."""
        return _last_whole(self._vocabulary.spell(ids), 0, len(ids))

    def _step_end(self, tokens: Spelling, start: int) -> int | None:
        length = len(tokens.ids)
        cap = start + self._cap
        end = self._delimiter_end(tokens, start, min(cap, length))
        if end is not None:
            return end
        if cap > length:
            return None
        end = _last_whole(tokens, start, cap)
        if end > start:
            return end
        # No character ends within the cap, so run on until one is completed or broken off.
        for end in range(cap, length):
            next_byte = tokens.data[tokens.offsets[end] : tokens.offsets[end] + 1]
            if next_byte not in _CONTINUATIONS:
                return end
            if _is_whole(tokens, start, end + 1) or self._delimiter_end(tokens, start, end + 1):
                return end + 1
        return None

    def _delimiter_end(self, tokens: Spelling, start: int, limit: int) -> int | None:
        offsets = tokens.offsets
        found = tokens.data.find(self._delimiter, offsets[start], offsets[limit])
        if found < 0:
            return None
        return bisect_left(offsets, found + len(self._delimiter), start, limit)


def _last_whole(tokens: Spelling, start: int, end: int) -> int:
    while end > start and not _is_whole(tokens, start, end):
        end -= 1
    return end


def _is_whole(tokens: Spelling, start: int, end: int) -> bool:
    # An unfinished character has at most three bytes, and the decoder holds them back.
    stop = tokens.offsets[end]
    tail = tokens.data[max(tokens.offsets[start], stop - 3) : stop]
    return codecs.utf_8_decode(tail, "replace", False)[1] == len(tail)
