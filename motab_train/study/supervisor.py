"""`compare`'s own process. It starts the worker that holds the engines, and starts it again.

vLLM allows a process one student engine, and after a failure nothing in the process can be trusted.
So a worker ends in either case, and the next one goes on with the runs that are left.
"""

import itertools
import json
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from motab_train.config.study import Study
from motab_train.distributed.peers import Peers
from motab_train.distributed.stopping import CALLER
from motab_train.errors import Interrupted, RunError, UserError, error_of
from motab_train.store.overwriting import refuse_run_files
from motab_train.store.run_dir import RunDir
from motab_train.study.comparison import check_comparison_folder
from motab_train.utils.console import is_main_rank
from motab_train.utils.files import write_text

log = logging.getLogger(__name__)
_PEER_SECONDS = 120  # for rank 0 to notice that another rank's worker has failed


class Progress(msgspec.Struct):
    """What one command's workers tell each other."""

    failed: dict[str, str] = {}  # each such run's folder, and why
    running: str | None = None
    arm: str | None = None  # whose placement on the GPUs the next worker takes
    code: dict[str, str | None] = {}  # the digest of each file of the user's, as first seen
    done: bool = False

    @classmethod
    def of(cls, study: Study) -> "Progress":
        return msgspec.json.decode((study.folder / ".progress.json").read_bytes(), type=cls)

    def save(self, study: Study) -> None:
        write_text(study.folder / ".progress.json", msgspec.json.encode(self).decode())


def supervise(study: Study, arguments: Sequence[str]) -> None:
    with ExitStack() as stack:
        if is_main_rank():
            refuse_run_files(study.folder)
            check_comparison_folder(study.folder)
            stack.enter_context(RunDir(study.folder).locked())
            Progress().save(study)
        peers = Peers()
        outcome = study.folder / ".outcome.json"
        if peers.store is None and os.environ.get("WORLD_SIZE", "1") != "1":
            raise UserError("On several ranks, start `compare` with accelerate launch or torchrun.")
        for number in itertools.count():
            peers.key = f"motab_train/study/{number}"
            if is_main_rank():
                outcome.unlink(missing_ok=True)
            environment = os.environ | peers.environment()
            environment |= {
                "MOTAB_STUDY_WORKER": "1",
                CALLER: json.dumps([os.getpid(), str(outcome)]),
            }
            status = _work([sys.executable, "-m", "motab_train", *arguments], environment, peers)
            again = is_main_rank() and _goes_on(study, status, outcome)
            if peers.store:
                again = bool(peers.share("again", "yes" if again else ""))
            if not again:
                break
    failed = Progress.of(study).failed if is_main_rank() else {}
    folders = [study.run_folder(arm, seed) for arm in study.arms for seed in study.seeds]
    runs = [folder for folder in folders if str(folder) in failed]
    if runs:
        raise RunError(f"{len(runs)} run(s) failed. Mend the cause, and run the command again.")


def _work(command: list[str], environment: dict[str, str], peers: Peers) -> int:
    worker = subprocess.Popen(command, env=environment, start_new_session=True)
    signalled: list[int] = []

    def forward(number: int, _frame: object) -> None:
        signalled.append(number)
        worker.send_signal(number)
        worker.send_signal(signal.SIGCONT)  # a stopped worker must end too

    def is_decided() -> bool:
        return bool(peers.store and peers.store.check([f"{peers.key}/again"]))

    before = {s: signal.signal(s, forward) for s in (signal.SIGTERM, signal.SIGINT)}
    try:
        _wait(lambda: worker.poll() is not None or is_decided())
        with suppress(subprocess.TimeoutExpired):
            worker.wait(10)
    finally:
        worker.kill()
        for number, handler in before.items():
            signal.signal(number, handler)
    if signalled:
        raise Interrupted("The study is stopped. Run the same command again to resume.")
    if worker.wait() and not is_main_rank() and not _wait(is_decided, _PEER_SECONDS):
        raise RunError(f"This rank's worker ended with status {worker.returncode}.")
    return worker.returncode


def _wait(condition: Callable[[], bool], seconds: float = float("inf")) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def _goes_on(study: Study, status: int, outcome: Path) -> bool:
    """After a worker has ended. A failure of one run is recorded, and any other is raised."""
    progress = Progress.of(study)
    if status == 0:
        return not progress.done
    how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"had status {status}"
    message = f"Its process {how}. See {RunDir(Path(progress.running or study.folder)).log('*')}."
    if outcome.exists():
        status, message = json.loads(outcome.read_bytes())
    if progress.running is None or status == 143:
        raise error_of(status, message)
    log.error("%s has failed, and the study goes on without it: %s", progress.running, message)
    progress.failed[progress.running] = message
    progress.running = None
    progress.save(study)
    return True
