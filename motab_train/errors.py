"""The failures that the command line reports without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """A mistake that the user can fix. The message names the cause and the fix. Exit status 2."""


class Unavailable(UserError):
    """Something optional that needs a licence to be accepted, or an extra to be installed."""


class RunError(Exception):
    """The run cannot go on, and its last good state is on disk. Exit status 1."""


class Diverged(RunError):
    """Training has ruined the weights. The last good checkpoint is kept."""


class NothingToTrain(RunError):
    """Every sample of a round was filtered out."""


class Interrupted(Exception):
    """The run was asked to stop, and has saved its state. Exit status 143."""


def error_of(status: int, message: str) -> Exception:
    """The failure that one of our own processes reported with that exit status."""
    kinds: dict[int, type[Exception]] = {2: UserError, 143: Interrupted}
    return kinds.get(status, RunError)(message)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the valid choice most like `word`."""
    spellings = {choice.casefold(): choice for choice in choices}
    match = get_close_matches(word.casefold(), spellings, n=1, cutoff=0.0)
    return f"Did you mean '{spellings[match[0]]}'?" if match else ""
