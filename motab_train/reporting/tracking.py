"""Weights & Biases, kept at a distance from which it can neither end a run nor hang it."""

import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from motab_train.config.settings import Recipe
from motab_train.reporting.round_digest import COLUMNS, digest_round
from motab_train.store.trajectory import read_trajectories

log = logging.getLogger(__name__)

COUNTERS = ("round", "batch", "train/step")  # these get no chart of their own
NETWORK_SECONDS = 60.0  # the client's own limit on starting a run, and on its last upload
PATIENCE_SECONDS = 90.0  # ours on any call, for when the client does not keep to its own


def _call(action: Callable[[], object]) -> str | None:
    """Returns what went wrong, if anything. A daemon thread can be abandoned when it hangs."""
    problems: list[str] = []

    def attempt() -> None:
        try:
            action()
        except BaseException as error:
            problems.append(f"{type(error).__name__}: {error}")

    thread = threading.Thread(target=attempt, name="wandb-call", daemon=True)
    thread.start()
    thread.join(PATIENCE_SECONDS)
    if thread.is_alive():
        return f"no answer in {PATIENCE_SECONDS:g} seconds"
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
        self._wandb: Any = None
        self._run: Any = None
        self._failed = False
        self._defined = set(COUNTERS)
        self._outer_environment: dict[str, str | None] = {}
        if (mode := _mode(recipe)) != "disabled":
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
            row["synthesis/samples"] = self._wandb.Table(list(COLUMNS), digest.examples)
            self._send({"round": round, **row})

        self._guarded(send)

    def close(self, failed: bool = False) -> None:
        if self._active:
            self._guarded(lambda: self._run.finish(exit_code=int(failed)))
        if self._wandb is not None:
            # Otherwise the client waits for its service at exit, without any limit.
            self._guarded(lambda: self._wandb.teardown(exit_code=int(failed)))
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

    def _guarded(self, action: Callable[[], object]) -> None:
        if (problem := _call(action)) and not self._failed:
            self._failed = True
            log.warning("W&B failed (%s) and gets nothing more. See metrics.jsonl.", problem)

    def _send(self, row: dict[str, Any]) -> None:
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
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            mode = "offline"
            log.warning("W&B has no login, so it runs offline. `wandb login` turns it on.")
        offline = mode == "offline"
        self._run = wandb.init(
            project=recipe.wandb.project,
            entity=recipe.wandb.entity,
            name=recipe.wandb.name or folder.name,
            id=run_id,
            resume="allow",
            mode=mode,
            dir=folder,
            config=recipe.model_dump(mode="json"),
            settings=wandb.Settings(
                console="off",
                save_code=False,
                disable_git=True,  # a remote's URL can hold a token
                init_timeout=NETWORK_SECONDS,
                finish_timeout=NETWORK_SECONDS,
                finish_timeout_raises=True,
                # The system monitor can query a cloud's metadata server and metrics endpoints.
                x_disable_stats=offline,
                x_disable_meta=offline,
                x_disable_machine_info=offline,
            ),
        )
        for counter in COUNTERS:
            self._run.define_metric(counter, hidden=True)
        if offline:
            log.info("W&B is offline, and writes to %s.", files)
        else:
            log.info("W&B: %s", self._run.url)
