"""`motab_train.train` and `compare`. Each call runs the command in processes of its own.

vLLM and DeepSpeed keep state, and GPU memory, until their process ends, and a notebook has an
event loop and signal handlers of its own. So the caller's process imports none of them.
"""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from motab_train.base.stopping import CALLER
from motab_train.config._study import load_study
from motab_train.config.recipe import load_recipe
from motab_train.errors import Interrupted, RunError, UserError
from motab_train.reporting import _answers
from motab_train.reporting.metrics import Row, read_rows
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory, read_trajectories

_calls = itertools.count()


@dataclass(frozen=True)
class RunResult:
    path: Path
    """The run's folder."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path))

    @property
    def metrics(self) -> list[Row]:
        """The rows of `metrics.jsonl`."""
        return read_rows(RunDir(self.path).metrics)

    def by_round(self, metric: str) -> dict[int, float]:
        """The last value in each round. Round 0 is before training."""
        return {int(row["round"]): row[metric] for row in self.metrics if metric in row}

    def trajectories(self, round: int | None = None) -> Iterator[Trajectory]:
        """Those of one round, or of all, read as they are needed."""
        run = RunDir(self.path)
        done = run.rounds_done()
        rounds = range(1, done + run.trajectories(done + 1).exists() + 1)
        if round is not None and round not in rounds:
            raise UserError(f"{self.path} has rounds 1 to {len(rounds)}, and no round {round}.")
        files = [run.trajectories(number) for number in rounds if round in (None, number)]
        return itertools.chain.from_iterable(map(read_trajectories, files))

    def responses(self, benchmark: str, round: int | None = None) -> list[dict[str, Any]]:
        """The graded answers of one round, by default the last. Round 0 is before training."""
        return _answers.responses(self.path, benchmark, round)


def train(
    recipe: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None, *, ranks: int = 1
) -> RunResult:
    """Trains, or resumes, as `motab-train --recipe RECIPE key=value ...` does.

    `ranks` is how many GPUs of this machine to use. Under a launcher, every rank makes the call.
    """
    if not isinstance(recipe, str | os.PathLike) or not isinstance(overrides or {}, Mapping):
        raise UserError("train takes a recipe's name or file, and a dict such as {'rounds': 2}.")
    changes = [_override(key, value) for key, value in (overrides or {}).items()]
    folder = Path(load_recipe(os.fspath(recipe), changes).output_dir).expanduser().absolute()
    _call(["train", f"--recipe={os.fspath(recipe)}", *changes], folder, ranks)
    return RunResult(folder)


def compare(
    study: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None, *, ranks: int = 1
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
    folder = Path(path).expanduser().absolute()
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
    peers = _Peers()
    with tempfile.TemporaryDirectory() as scratch:
        outcome = Path(scratch, "outcome.json")
        status = _run([*program, *arguments], outcome, peers.environment())
        message = f"The run ended with status {status}. See {RunDir(folder).log('*')}."
        if outcome.exists():
            status, message = json.loads(outcome.read_bytes())
        elif status:
            status = 1
    if status:
        raise {2: UserError, 143: Interrupted}.get(status, RunError)(message)
    peers.wait_for_rank_0()


def _override(key: str, value: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):  # NumPy's numbers, as a sweep makes them
            return value.tolist()
        hint = " Name a function as 'FILE.py:NAME'." * callable(value)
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


class _Peers:
    """The other ranks' calls, where a launcher runs the user's script."""

    def __init__(self) -> None:
        self.store, self.key = None, f"motab_train/{next(_calls)}"
        if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
            from torch.distributed import TCPStore

            address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
            self.store = TCPStore(*address, timeout=timedelta(days=20))

    def environment(self) -> dict[str, str]:
        """The launcher's store still holds the last call's addresses, so each gets its own."""
        if self.store is None:
            return {}
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = str(free.getsockname()[1])
        return {"MASTER_PORT": self._share("port", port), "TORCHELASTIC_USE_AGENT_STORE": "False"}

    def wait_for_rank_0(self) -> None:
        """A rank that was launched on a teacher's GPU leaves the run at once."""
        if self.store is not None:
            self._share("done", "yes")

    def _share(self, name: str, value: str) -> str:
        assert self.store is not None
        if os.environ["RANK"] == "0":
            self.store.set(f"{self.key}/{name}", value)
        return self.store.get(f"{self.key}/{name}").decode()
