"""A source's warnings: each kind once, with its first place and its count."""

import logging
from collections import Counter

log = logging.getLogger(__name__)


class Notes:
    def __init__(self, held: bool = False) -> None:
        """Notes that are `held` wait for `log`. Others are logged as they first occur."""
        self._held = held
        self._first: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, location: str, what: str, counted: bool = True) -> None:
        if what not in self._first and not self._held:
            log.warning("%s %s.", location, what)
        self._first.setdefault(what, f"{location} {what}".strip())
        self._counts[what] += counted

    def log(self, path: str) -> None:
        counts = self._counts.items()
        lines = [self._first[what] + (f" ({n:,} rows)." if n > 1 else ".") for what, n in counts]
        if len(lines) > 1:
            lines = [f"{path}:", *(line.removeprefix(path).lstrip(", /") for line in lines)]
        if lines:
            log.warning("%s", "\n  - ".join(lines))
