"""`motab_train.train` and `compare`. Each call runs the command in processes of its own.

vLLM and DeepSpeed keep state, and GPU memory, until their process ends, and a notebook has an
event loop and signal handlers of its own. So the caller's process imports none of them.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from motab_train.config.recipe import load_recipe
from motab_train.config.study import load_study
from motab_train.distributed.peers import Peers
from motab_train.distributed.stopping import CALLER
from motab_train.errors import UserError, error_of
from motab_train.store.reader import RunResult
from motab_train.store.run_dir import RunDir
from motab_train.utils.files import expand_home


def train(
    recipe: str | os.PathLike[str], overrides: Mapping[str, object] | None = None, *, ranks: int = 1
) -> RunResult:
    """Trains, or resumes, as `motab-train --recipe RECIPE key=value ...` does.

    `ranks` is how many GPUs of this machine to use. Under a launcher, every rank makes the call.
    """
    if not isinstance(recipe, str | os.PathLike) or not isinstance(overrides or {}, Mapping):
        raise UserError("train takes a recipe's name or file, and a dict such as {'rounds': 2}.")
    changes = [_override(key, value) for key, value in (overrides or {}).items()]
    output_dir = load_recipe(os.fspath(recipe), changes).output_dir
    folder = expand_home(output_dir, "output_dir").absolute()
    _call(["train", f"--recipe={os.fspath(recipe)}", *changes], folder, ranks)
    return RunResult(folder)


def compare(
    study: str | os.PathLike[str], overrides: Mapping[str, object] | None = None, *, ranks: int = 1
) -> list[dict[str, Any]]:
    """Runs or resumes a study, as `motab-train compare` does, and returns `comparison.json`."""
    if not isinstance(study, str | os.PathLike) or not isinstance(overrides or {}, Mapping):
        raise UserError("compare takes a study's name or file, and a dict such as {'seeds': [0]}.")
    changes = [_override(key, value) for key, value in (overrides or {}).items()]
    folder = load_study(os.fspath(study), changes).folder.absolute()
    _call(["compare", os.fspath(study), *changes], folder, ranks)
    return list(json.loads((folder / "comparison.json").read_bytes()))


def open_run(path: str | os.PathLike[str]) -> RunResult:
    """Any run, finished or not. Nothing in it is changed."""
    folder = expand_home(Path(path), "open_run").absolute()
    if RunDir(folder).info() is None:
        raise UserError(f"{folder} is not a run: it has no run.json.")
    return RunResult(folder)


def _call(arguments: list[str], folder: Path, ranks: int) -> None:
    if ranks < 1 or (ranks > 1 and "RANK" in os.environ):
        raise UserError(
            "ranks must be at least 1, and is the launcher's to choose if there is one."
        )
    launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}"]
    program = [sys.executable, *(launcher if ranks > 1 else []), "-m", "motab_train"]
    peers = Peers()
    with tempfile.TemporaryDirectory() as scratch:
        outcome = Path(scratch, "outcome.json")
        status = _run([*program, *arguments], outcome, peers.environment())
        message = f"The run ended with status {status}. See {RunDir(folder).log('*')}."
        if outcome.exists():
            status, message = json.loads(outcome.read_bytes())
        elif status:
            status = 1
    if status:
        raise error_of(status, message)
    peers.wait_for_rank_0()


def _override(key: str, value: object) -> str:
    def plain(value: object) -> object:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):  # NumPy's numbers, as a sweep makes them
            return value.tolist()
        hint = " Name a function as 'FILE.py:NAME'." if callable(value) else ""
        raise UserError(f"{key}: a recipe cannot hold a {type(value).__name__}.{hint}")

    return f"{key}={json.dumps(value, default=plain, ensure_ascii=False)}"


def _run(command: list[str], outcome: Path, rendezvous: dict[str, str]) -> int:
    """Passes the output through `sys.stdout`, which is where a notebook looks."""
    path = os.pathsep.join(entry or os.getcwd() for entry in sys.path)
    environment = os.environ | rendezvous
    environment |= {"PYTHONPATH": path, CALLER: json.dumps([os.getpid(), str(outcome)])}
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        assert process.stdout
        try:
            for line in process.stdout:
                print(line, end="", flush=True)
        except BaseException:
            process.send_signal(signal.SIGTERM)  # it saves its progress first
            print(process.communicate()[0], end="")
            raise
    return process.returncode
