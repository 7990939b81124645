"""What the user sees. The libraries' own output goes to a log file."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from tqdm import tqdm

log = logging.getLogger("motab_train")

_STDOUT, _STDERR = 1, 2  # file descriptors
_terminal: dict[int, TextIO] = {}  # the real stdout and stderr, while they are redirected
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Escapes control characters, so that a name or a model's text cannot steer the terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(name: str) -> str:
    """`printable`, for a name that must not begin a line of its own either."""
    return printable(name).replace("\n", "\\n").replace("\t", "\\t")


def is_main_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def _stream(descriptor: int) -> TextIO:
    if descriptor in _terminal:
        return _terminal[descriptor]
    return sys.stdout if descriptor == _STDOUT else sys.stderr


class _Handler(logging.Handler):
    def __init__(self, notes_to: int) -> None:
        super().__init__()
        self.notes_to = notes_to

    def emit(self, record: logging.LogRecord) -> None:
        serious = record.levelno >= logging.WARNING
        text = printable(record.getMessage())
        if serious:
            text = f"{record.levelname.lower()}: {text}"
        if _terminal:  # then `sys.stderr` leads to the log file
            try:
                print(text, file=sys.stderr, flush=True)
            except OSError:  # the log shares the run's disk, and the terminal must hear it is full
                text += " (This line could not be added to the log.)"
        if is_main_rank() or record.levelno >= logging.ERROR:
            stream = _stream(_STDERR if serious else self.notes_to)
            clear_bar = "\r\x1b[K" if stream.isatty() else ""
            print(clear_bar + text, file=stream, flush=True)


def set_up_logging(notes_to_stdout: bool) -> None:
    """Verbs whose standard output is data send their notes to standard error."""
    log.handlers = [_Handler(_STDOUT if notes_to_stdout else _STDERR)]
    log.setLevel(logging.INFO)
    log.propagate = False


@contextmanager
def chatter_to(path: Path) -> Iterator[None]:
    """Redirects the file descriptors, since native code writes to them too."""
    path.parent.mkdir(parents=True, exist_ok=True)
    sys.stdout.flush()
    # Line-buffered, since tqdm does not flush the newline that ends a bar.
    before = {
        descriptor: os.fdopen(os.dup(descriptor), "w", buffering=1, errors="replace")
        for descriptor in (_STDOUT, _STDERR)
    }
    with path.open("ab") as file:
        for descriptor, stream in before.items():
            _terminal.setdefault(descriptor, stream)  # an outer block has the real one
            os.dup2(file.fileno(), descriptor)
    try:
        yield
    finally:
        try:
            sys.stdout.flush()
        finally:
            for descriptor, stream in before.items():
                if _terminal[descriptor] is stream:
                    del _terminal[descriptor]
                with stream:
                    os.dup2(stream.fileno(), descriptor)


def progress(description: str, total: int | None, done: int = 0, unit: str = "it") -> "tqdm":
    """A bar on the real terminal, which only the main rank draws."""
    from tqdm import tqdm

    stream = _stream(_STDERR)
    interval = 0.2 if stream.isatty() else 30  # a batch job's log wants few lines
    return tqdm(
        desc=one_line(description),
        total=total,
        initial=done,
        unit=unit,
        file=stream,
        disable=not is_main_rank(),
        mininterval=interval,
        maxinterval=2 * interval,
        delay=interval,
        dynamic_ncols=True,
        leave=not stream.isatty(),
    )
