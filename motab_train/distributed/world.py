"""The ranks of a job: who they are, how they wait for each other, and how they stop together."""

import itertools
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar, cast

import torch
import torch.distributed as dist

from motab_train.distributed import stopping
from motab_train.distributed.watchdog import RESUME, TICK_SECONDS, Watchdog
from motab_train.errors import Interrupted, RunError, UserError

T = TypeVar("T")

# Rank 0 reads the questions before it joins, and a large data set can take hours to download.
_START_TIMEOUT = timedelta(hours=12)
# A rank may wait out another's whole synthesis. `watching_peers` notices one that is stuck.
_WAIT_TIMEOUT = timedelta(days=20)
_DIED = "Another rank has died"


class World:
    """Every rank must call the same methods, in the same order."""

    def __init__(self) -> None:
        alone = "RANK" not in os.environ
        if alone:
            os.environ.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", LOCAL_WORLD_SIZE="1")
        self.rank = int(os.environ["RANK"])
        self.size = int(os.environ["WORLD_SIZE"])
        self.local_rank = int(os.environ["LOCAL_RANK"])
        self.is_main = self.rank == 0
        self.cuda: bool = torch.cuda.is_available()
        self.device = torch.device("cuda", self.local_rank) if self.cuda else torch.device("cpu")
        if self.cuda:
            torch.cuda.set_device(self.device)
        with Watchdog().watching(patient=True):
            if not dist.is_initialized():
                self._join(alone)
            self._group = dist.new_group(backend="gloo", timeout=_WAIT_TIMEOUT)
            prefix = self.share(uuid.uuid4().hex)
        self._store = dist.PrefixStore(prefix, dist.distributed_c10d._get_default_store())
        self._counters = itertools.count()

    def _join(self, alone: bool) -> None:
        backend = "nccl" if self.cuda else "gloo"
        if alone:
            store = dist.HashStore()
            dist.init_process_group(
                backend, timeout=_START_TIMEOUT, store=store, rank=0, world_size=1
            )
        else:
            dist.init_process_group(backend, timeout=_START_TIMEOUT)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in the order of the ranks."""
        values = [value] * self.size
        if self.size > 1:
            with _peer_failures():
                dist.all_gather_object(values, value, group=self._group)
        return values

    def share(self, value: T) -> T:
        """Rank 0's value."""
        box = [value]
        if self.size > 1:
            with _peer_failures():
                dist.broadcast_object_list(box, src=0, group=self._group)
        return box[0]

    def sum(self, value: float) -> float:
        total = torch.tensor([value], dtype=torch.float64)
        if self.size > 1:
            with _peer_failures():
                dist.all_reduce(total, group=self._group)
        return float(total)

    def barrier(self) -> None:
        self.sum(0)

    def each(self, work: Callable[[], T]) -> T:
        """Runs `work` on every rank. A failure on one is raised on all."""
        error = None
        try:
            result = work()
        except (UserError, RunError, Interrupted, OSError) as caught:
            error = caught
        failures = [failure for failure in self.gather(error) if failure is not None]
        if not failures:
            return result
        stops = [failure for failure in failures if isinstance(failure, Interrupted)]
        if stops:  # a stop can make the other ranks fail, so it is the cause
            raise stops[0]
        raise error or failures[0]

    def on_main(self, work: Callable[[], T]) -> T:
        """Runs `work` on rank 0, and gives every rank its result or its failure."""
        result = self.each(lambda: work() if self.is_main else None)
        return cast(T, self.share(result))

    def counter(self) -> Callable[[int], int]:
        """A new counter for all ranks: it adds its argument and returns the total."""
        key = str(next(self._counters))

        def add(amount: int) -> int:
            with _peer_failures():
                return int(self._store.add(key, amount))

        return add

    def stop_requested(self) -> bool:
        """Whether any rank has been asked to stop."""
        return self.sum(stopping.is_requested()) > 0

    def stop_if_requested(self) -> None:
        if self.stop_requested():
            raise next(reason for reason in self.gather(stopping.reason()) if reason)

    @contextmanager
    def watching_peers(self) -> Iterator[None]:
        """Ends this rank when it is stuck, or when another dies, freezes or falls silent.

        A launcher only watches its own machine, and only for exits.
        """
        watchdog = Watchdog()
        with watchdog.watching(has_peers=self.size > 1):
            if self.size == 1:
                yield
                return
            group = dist.new_group(backend="gloo", timeout=_WAIT_TIMEOUT)
            leaving, failed = threading.Event(), threading.Event()
            sums = torch.zeros(2)
            pulse = threading.Thread(
                target=self._pulse, args=(group, sums, watchdog, leaving, failed), daemon=True
            )
            pulse.start()
            try:
                yield
            except (RuntimeError, _PeerLost) as error:  # as a collective fails without its peer
                pulse.join(4 * TICK_SECONDS)
                if watchdog.lost:
                    raise watchdog.lost from error
                raise
            else:
                leaving.set()
                pulse.join()
                dist.destroy_process_group(group)
            finally:
                failed.set()

    def _pulse(
        self,
        group: dist.ProcessGroup,
        sums: torch.Tensor,
        watchdog: Watchdog,
        leaving: threading.Event,
        failed: threading.Event,
    ) -> None:
        """Tells all ranks whether any has made progress, until all are leaving.

        `sums` counts the ranks that have advanced, and those that are leaving.
        """
        while sums[1] < self.size and not failed.is_set():
            leaving.wait(TICK_SECONDS)
            advanced, watchdog.advanced = watchdog.advanced, False
            sums[0] = advanced
            sums[1] = leaving.is_set()
            try:
                dist.all_reduce(sums, group=group)
            except RuntimeError:
                watchdog.lose(_DIED)
                return
            watchdog.hear(bool(sums[0]))


class _PeerLost(RunError):
    """A collective has failed, as it does when another rank dies."""


@contextmanager
def _peer_failures() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise _PeerLost(f"{_DIED}. {RESUME}") from error
