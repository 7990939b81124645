"""Weights & Biases, kept at a distance from which it can neither end a run nor hang it."""

import logging
import os
import shlex
import sys
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from motab_train.config.settings import Recipe
from motab_train.reporting.histograms import COLUMNS, digest_round
from motab_train.store.trajectory import read_trajectories
from motab_train.utils.files import write_text
from motab_train.utils.secrets import redact

if TYPE_CHECKING:
    from wandb import Run

log = logging.getLogger(__name__)

_COUNTERS = ("round", "batch", "train/step")  # these get no chart of their own
NETWORK_SECONDS = 60.0  # the client's own limit on its last upload
PATIENCE_SECONDS = 90.0  # ours on any call, for when the client does not keep to its own
_START_SECONDS = 15.0  # after which a run is logged offline
_STOP_SECONDS = 5.0  # for each of the two calls that close a run which was told to stop
_RETRY_SECONDS = 600.0  # so that a study's runs do not each wait for a server that is not there

_unreachable: dict[str, tuple[float, str]] = {}  # by server: until when, and why


def _call(action: Callable[[], object], seconds: float) -> str | None:
    """Returns what went wrong, if anything. A daemon thread can be abandoned when it hangs."""
    problems: list[str] = []

    def attempt() -> None:
        try:
            action()
        except BaseException as error:
            problems.append(f"{type(error).__name__}: {error}")

    thread = threading.Thread(target=attempt, name="wandb-call", daemon=True)
    thread.start()
    thread.join(seconds)
    if thread.is_alive():
        return f"no answer in {seconds:g} seconds"
    return problems[0] if problems else None


def _mode(recipe: Recipe) -> str:
    """The more private of the recipe's mode and the environment's."""
    asked = {recipe.wandb.mode, os.environ.get("WANDB_MODE", "").lower()}
    if "disabled" in asked:
        return "disabled"
    return "offline" if asked & {"offline", "dryrun"} else "online"


class Tracker:
    """For rank 0 only. After a failure it drops what it is given."""

    def __init__(self, recipe: Recipe, folder: Path, run_id: str) -> None:
        self._wandb: Any = None  # the module, imported only if it is to be used
        self._run: Run | None = None
        self._failed = False
        self._sends_samples = recipe.wandb.samples
        self._upload = ""  # the command that sends what has been recorded
        self._borrowed = False  # whether the caller has a W&B run of its own
        self._defined = set(_COUNTERS)
        self._outer_environment: dict[str, str | None] = {}
        mode = _mode(recipe)
        if mode != "disabled":
            self._guarded(lambda: self._start(recipe, folder.resolve(), run_id, mode))

    def log(self, row: dict[str, float]) -> None:
        if self._active:
            self._guarded(lambda: self._send(row))

    def log_round(self, round: int, trajectories: Path) -> None:
        if not self._active:
            return
        digest = digest_round(read_trajectories(trajectories))

        def send() -> None:
            row = {
                f"synthesis/{name}_histogram": self._wandb.Histogram(np_histogram=histogram)
                for name, histogram in digest.histograms.items()
            }
            if self._sends_samples:
                row["synthesis/samples"] = self._wandb.Table(list(COLUMNS), digest.examples)
            self._send({"round": round, **row})

        self._guarded(send)

    def close(self, failed: bool = False, preempted: bool = False) -> None:
        """`preempted` is for an orderly stop, after which the run will be resumed."""
        status = 1 if failed or preempted else 0
        seconds = _STOP_SECONDS if preempted else None

        def finish() -> None:
            assert self._run is not None
            if preempted:
                self._run.mark_preempting()
            self._run.finish(exit_code=status)

        if self._active:
            self._guarded(finish, seconds)
        if self._wandb is not None and not self._borrowed:
            # Otherwise the client waits for its service at exit, without any limit.
            self._guarded(lambda: self._wandb.teardown(exit_code=status), seconds)
        self._wandb = self._run = None
        while self._outer_environment:
            name, value = self._outer_environment.popitem()
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    @property
    def _active(self) -> bool:
        return self._run is not None and not self._failed

    def _guarded(self, action: Callable[[], object], seconds: float | None = None) -> None:
        problem = _call(action, seconds or PATIENCE_SECONDS)
        if not problem or self._failed:
            return
        self._failed = True
        advice = f" To upload what it has recorded: {self._upload}" if self._upload else ""
        log.warning(
            "W&B failed (%s) and gets nothing more. See metrics.jsonl.%s", redact(problem), advice
        )

    def _send(self, row: Mapping[str, object]) -> None:
        assert self._run is not None
        # By name, because W&B's `eval/*` has not always matched `eval/NAME/pass@1`.
        for name in sorted(row.keys() - self._defined):
            axis = "train/step" if name.startswith("train/") else "round"
            self._run.define_metric(name, step_metric=axis)
            self._defined.add(name)
        # No `step=`: W&B drops rows whose step goes back, and a resumed run repeats steps.
        self._run.log(dict(row))

    def _set_variable(self, name: str, value: str) -> None:
        self._outer_environment.setdefault(name, os.environ.get(name))
        os.environ[name] = value

    def _start(self, recipe: Recipe, folder: Path, run_id: str, mode: str) -> None:
        files = folder / "wandb"
        # The client would move to a temporary folder if it could not write here.
        files.mkdir(parents=True, exist_ok=True)
        # These must hold before any run exists. Error reports are sent even by an offline run.
        self._set_variable("WANDB_ERROR_REPORTING", "false")
        self._set_variable("WANDB_DATA_DIR", str(files / "data"))
        self._set_variable("WANDB_CACHE_DIR", str(files / "cache"))
        self._set_variable("WANDB_SILENT", "true")
        import wandb

        self._wandb = wandb
        self._borrowed = wandb.run is not None
        if mode == "online":
            self._try_online(recipe, folder, run_id)
        if self._run is None:
            self._open(recipe, folder, run_id, "offline")
            log.info("W&B is offline. To upload this run: %s", self._upload)
        else:
            log.info("W&B: %s", redact(self._run.url))

    def _try_online(self, recipe: Recipe, folder: Path, run_id: str) -> None:
        if not (self._borrowed or self._wandb.login(prompt=False, verify=False)):
            log.warning("W&B has no login, so it runs offline. `wandb login` turns it on.")
            return
        problem = self._connect(recipe, folder, run_id)
        if problem:
            log.warning("W&B cannot be used (%s), so it runs offline.", redact(problem))
            if not self._borrowed:
                self._wandb.teardown()  # the service holds the id of the run that did not start

    def _connect(self, recipe: Recipe, folder: Path, run_id: str) -> str | None:
        """Returns why it could not."""
        server = self._wandb.setup().settings.base_url
        until, problem = _unreachable.get(server, (0, ""))
        if time.monotonic() < until:
            return problem
        for _ in range(2):
            began = time.monotonic()
            try:
                self._open(recipe, folder, run_id, "online")
                return None
            except self._wandb.Error as error:
                problem = " ".join(str(error).partition("\nConsider increasing")[0].split())
            if "created and deleted" not in problem:
                if time.monotonic() - began >= _START_SECONDS:
                    _unreachable[server] = time.monotonic() + _RETRY_SECONDS, problem
                break
            log.warning("This run was deleted on W&B, so the rest goes to a new one there.")
            write_text(_new_id_file(folder, run_id), uuid.uuid4().hex[:12])
        return problem

    def _open(self, recipe: Recipe, folder: Path, run_id: str, mode: str) -> None:
        offline = mode == "offline"
        values = recipe.model_dump(mode="json")
        config = redact(values)
        new_id = _new_id_file(folder, run_id)
        # The machine's description includes the command line.
        has_secret = config != values or redact(sys.argv) != sys.argv
        self._run = self._wandb.init(
            project=recipe.wandb.project,
            entity=recipe.wandb.entity,
            name=recipe.wandb.name or folder.name,
            group=recipe.wandb.group,
            tags=recipe.wandb.tags or None,
            id=new_id.read_text() if new_id.exists() else run_id,
            resume="allow",
            reinit="create_new",
            mode=mode,
            dir=folder,
            config=config,
            settings=self._wandb.Settings(
                console="off",
                save_code=False,
                disable_git=True,  # a remote's URL can hold a token
                init_timeout=_START_SECONDS,
                finish_timeout=NETWORK_SECONDS,
                finish_timeout_raises=True,
                # The system monitor can query a cloud's metadata server and metrics endpoints.
                x_disable_stats=offline,
                x_disable_meta=offline or has_secret,
                x_disable_machine_info=offline,
            ),
        )
        command = "wandb sync" if offline else "wandb sync --no-skip-online"
        self._upload = f"{command} {shlex.quote(str(self._run.settings.sync_dir))}"
        for counter in _COUNTERS:
            self._run.define_metric(counter, hidden=True)


def _new_id_file(folder: Path, run_id: str) -> Path:
    """W&B never takes a deleted run's id again."""
    return folder / "wandb" / f"{run_id}.new_id"
