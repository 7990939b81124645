"""The process in which a user's grader runs: a JSON line in, a JSON line out.

A request is a response and a row. A reply is a verdict with its feedback, or else a text that
says what went wrong. It runs as a script, and imports only the standard library and the loader of
a user's code.
"""

import ctypes
import inspect
import json
import os
import signal
import sys
from collections.abc import Callable
from typing import TextIO, cast

_PR_SET_PDEATHSIG = 1

_Function = Callable[..., object]
_Reply = tuple[bool, str] | str


def _serve(name: str, parents_path: list[str]) -> None:
    _follow_parent()
    requests, replies = _move_pipes_aside()
    sys.path[:0] = parents_path
    from motab_train.utils import user_code  # only the parent's path is sure to lead to it

    # This process is the grader's alone, so the user's folders can stay first.
    sys.path[:0] = user_code.search_folders(name)

    def say(reply: _Reply) -> None:
        print(json.dumps(reply), file=replies, flush=True)

    try:
        function = cast(_Function, user_code.load("grader", name))
    except user_code.LoadError as error:
        return say(error.cause)
    except BaseException as error:
        return say(user_code.describe(error))
    if not _takes_two_arguments(function):
        _, attribute = user_code.split(name)
        return say(f"'{attribute}' is not a function of two arguments, (response, row)")
    say((True, ""))

    for line in requests:
        try:
            response, row = json.loads(line)
            say(_reply(function(response, row)))
        except BaseException as error:
            say(user_code.describe(error))


def _follow_parent() -> None:
    """The worker ends with its parent, and not before."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # A scheduler signals every process of a job. Unlike SIG_IGN, a handler is not inherited by
    # the programs that the function starts, and may want to stop.
    signal.signal(signal.SIGTERM, lambda *_: None)


def _move_pipes_aside() -> tuple[TextIO, TextIO]:
    """So that nothing the function prints or reads can touch the requests and replies."""
    requests = os.fdopen(os.dup(0))
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return requests, replies


def _takes_two_arguments(function: _Function) -> bool:
    try:
        inspect.signature(function).bind("", {})
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature
        pass
    return True


def _reply(value: object) -> _Reply:
    verdict, feedback = value if isinstance(value, tuple) and len(value) == 2 else (value, "")
    # By equality, so that NumPy's and SymPy's booleans pass, and a reward of 0.5 does not.
    is_truth = getattr(verdict, "shape", ()) == () and verdict in (False, True)
    if is_truth and isinstance(feedback, str):
        # A program's output may hold half a surrogate pair, which no tokenizer takes.
        return bool(verdict), feedback.encode(errors="replace").decode()
    return f"it returned {value!r:.80}, not True or False"


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
