"""What the models wrote for unfinished trajectories, kept when a run stops.

Thousands can be under way at once. A resumed method makes the same seeded requests again, so it
is given the old replies, and only the scores are computed anew.
"""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from motab_train.engines.backend import Generation, Sampling
from motab_train.utils.files import remove

log = logging.getLogger(__name__)
Replies = dict[bytes, Generation]  # by `request_key`
_FIELDS = msgspec.structs.fields(Sampling)
_ALWAYS = ("max_tokens", "temperature", "top_p", "seed", "stop_ids", "stop_text")


def request_key(role: str, ids: Sequence[int], sampling: Sampling) -> bytes:
    """Later fields count only where they are set, so that stored drafts are still found."""
    fields = {
        field.name: getattr(sampling, field.name)
        for field in _FIELDS
        if field.name in _ALWAYS or getattr(sampling, field.name) != field.default
    }
    return hashlib.sha256(msgspec.msgpack.encode((role, ids, fields))).digest()


class Drafts:
    """A file for each trajectory, since any rank may be the one to resume it."""

    def __init__(self, trajectories: Path, models: str) -> None:
        """`models` tells the models apart, so that none is given another's replies."""
        self.folder = trajectories.with_suffix(".drafts") / models
        self._stored = {file.name for file in self.folder.glob("*")}
        self._open: dict[str, Replies] = {}

    @property
    def of_other_models(self) -> bool:
        return any(folder != self.folder for folder in self.folder.parent.glob("*"))

    def __len__(self) -> int:
        return len(self._stored)

    @contextmanager
    def of(self, name: str) -> Iterator[Replies]:
        """The caller adds its replies. They are forgotten if its block ends without an error."""
        self._open[name] = self._read(name) if name in self._stored else {}
        yield self._open[name]
        del self._open[name]

    def save(self) -> None:
        """Called on the way out of a failure, which it must not hide."""
        try:
            for name, replies in self._open.items():
                if replies:
                    self.folder.mkdir(parents=True, exist_ok=True)
                    (self.folder / name).write_bytes(msgspec.msgpack.encode(replies))
        except OSError as error:
            log.warning("The unfinished trajectories could not all be kept: %s", error)

    def discard(self) -> None:
        remove(self.folder.parent)

    def _read(self, name: str) -> Replies:
        try:
            return msgspec.msgpack.decode((self.folder / name).read_bytes(), type=Replies)
        except msgspec.DecodeError:
            log.warning("%s is damaged, so that trajectory starts again.", self.folder / name)
            return {}
