"""The process in which a user's grader runs: a JSON line in, a JSON line out.

A request is a response and a row. A reply is a boolean, or a text that says what went wrong.
It runs as a script and imports only the standard library.
"""

import ctypes
import importlib
import importlib.util
import inspect
import json
import os
import signal
import sys
import traceback
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from types import ModuleType
from typing import Any

PR_SET_PDEATHSIG = 1


class Refused(Exception):
    """Its message is the whole explanation."""


def _import(place: str) -> ModuleType:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    path = Path(place)
    sys.path.insert(0, str(path.parent))
    name = f"_grader_{path.stem}" if path.stem in sys.modules else path.stem
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _load(place: str, name: str) -> Callable[[str, dict[str, Any]], Any]:
    function: Any = _import(place)
    for part in name.split("."):
        if not hasattr(function, part):
            near = get_close_matches(part, [n for n in dir(function) if n[0] != "_"], 1, 0)
            raise Refused(
                f"it has no '{part}'" + (f" (the nearest is '{near[0]}')" if near else "")
            )
        function = getattr(function, part)
    try:
        inspect.signature(function).bind("", {})
    except TypeError:
        raise Refused(f"'{name}' is not a function of two arguments, (response, row)") from None
    except ValueError:  # Compiled functions may have no signature.
        pass
    return function


def _truth(value: Any) -> bool:
    # By equality, so that NumPy's and SymPy's booleans pass, and a reward of 0.5 does not.
    if getattr(value, "shape", ()) == () and value in (False, True):
        return bool(value)
    raise Refused(f"it returned {value!r:.80}, not True or False")


def _explain(error: BaseException) -> str:
    if isinstance(error, Refused):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if f.filename != __file__ and "importlib" not in f.filename]
    where = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
    return f"it raised {type(error).__name__}: {error!s:.500}{where}"


def serve(place: str, name: str, search_path: list[str]) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    # A scheduler signals every process of a job. Unlike SIG_IGN, a handler is not inherited by
    # the programs that the function starts, and may want to stop.
    signal.signal(signal.SIGTERM, lambda *_: None)
    # The pipes move aside, so that nothing the function prints or reads can touch them.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.path[:0] = search_path

    def say(reply: bool | str) -> None:
        print(json.dumps(reply), file=replies, flush=True)

    try:
        function = _load(place, name)
    except BaseException as error:
        return say(_explain(error))
    say(True)
    for line in requests:
        try:
            say(_truth(function(*json.loads(line))))
        except BaseException as error:
            say(_explain(error))


if __name__ == "__main__":
    serve(*json.loads(sys.argv[1]))
