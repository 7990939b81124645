"""Attempts: the student's whole answers, graded before the teacher sees any. Not in the paper."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from motab_train.errors import UserError


class Attempt(msgspec.Struct, frozen=True, kw_only=True):
    """A line of `attempts.jsonl`."""

    id: str  # its trajectory's
    question_id: str
    response: str
    correct: bool | None
    feedback: str
    reply: str  # the response after any reasoning
    token_ids: list[int]  # of the response
    end: int | None  # the token that ended the turn
    tokens: dict[str, int]  # what it cost


_decoder = msgspec.json.Decoder(Attempt)


@dataclass(frozen=True, slots=True)
class StoredAttempt:
    """Its text stays on disk until it is needed, since a round holds many millions of tokens."""

    path: Path
    offset: int
    correct: bool | None
    generated: int  # the student's tokens

    def read(self) -> Attempt:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            return _decoder.decode(file.readline())


def index_attempts(path: Path) -> dict[str, StoredAttempt]:
    return dict(_entries(path))


def _entries(path: Path) -> Iterator[tuple[str, StoredAttempt]]:
    offset = 0
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                attempt = _decoder.decode(line)
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                raise UserError(
                    f"{path}, line {number}, is not an attempt: {error}. Restore the file."
                ) from None
            generated = attempt.tokens.get("student_generated", 0)
            yield attempt.id, StoredAttempt(path, offset, attempt.correct, generated)
            offset += len(line)
