"""The ranks of a job: who they are, how they wait for each other, and how they stop together."""

import itertools
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from motab_train.base import stopping
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)
T = TypeVar("T")

# Rank 0 reads the questions before it joins, and a large data set can take hours to download.
_START_TIMEOUT = timedelta(hours=12)
# A rank may wait out another's whole synthesis. A dead peer is noticed by its closed socket.
_WAIT_TIMEOUT = timedelta(days=20)


class World:
    def __init__(self) -> None:
        alone = "RANK" not in os.environ
        if alone:
            os.environ.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", LOCAL_WORLD_SIZE="1")
        self.rank, self.size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        self.local_rank = int(os.environ["LOCAL_RANK"])
        self.is_main = self.rank == 0
        self.cuda: bool = torch.cuda.is_available()
        self.device = torch.device("cuda", self.local_rank) if self.cuda else torch.device("cpu")
        if self.cuda:
            torch.cuda.set_device(self.device)
        if not dist.is_initialized():
            dist.init_process_group(
                "nccl" if self.cuda else "gloo",
                timeout=_START_TIMEOUT,
                **({"store": dist.HashStore(), "rank": 0, "world_size": 1} if alone else {}),
            )
        self._group = dist.new_group(backend="gloo", timeout=_WAIT_TIMEOUT)
        prefix = self.share(uuid.uuid4().hex)
        self._store = dist.PrefixStore(prefix, dist.distributed_c10d._get_default_store())
        self._counters = itertools.count()

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [value] * self.size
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
        except (UserError, RunError, OSError) as caught:
            error = caught
        for failure in self.gather(error):
            if failure is not None:
                raise error or failure
        return result

    def on_main(self, work: Callable[[], T]) -> T:
        """Runs `work` on rank 0, and gives every rank its result or its failure."""
        result: Any = self.each(lambda: work() if self.is_main else None)
        return self.share(result)

    def counter(self) -> Callable[[int], int]:
        """A new counter for all ranks: it adds its argument and returns the total."""
        key = str(next(self._counters))

        def add(amount: int) -> int:
            with _peer_failures():
                return int(self._store.add(key, amount))

        return add

    def stop_requested(self) -> bool:
        """Whether any rank has been asked to stop. Every rank must call this."""
        return self.sum(stopping.is_requested()) > 0

    def stop_if_requested(self) -> None:
        if self.stop_requested():
            raise next(reason for reason in self.gather(stopping.reason()) if reason)

    @contextmanager
    def watching_peers(self) -> Iterator[None]:
        """Ends this rank when its neighbour dies: a launcher only watches its own machine."""
        if self.size == 1:
            yield
            return
        ring = dist.new_group(backend="gloo", timeout=_WAIT_TIMEOUT)
        watcher = threading.Thread(target=self._watch, args=(ring,), daemon=True)
        watcher.start()
        yield
        dist.send(torch.zeros(1), dst=(self.rank + 1) % self.size, group=ring)
        watcher.join()

    def _watch(self, ring: Any) -> None:
        neighbour = (self.rank - 1) % self.size
        try:
            dist.recv(torch.zeros(1), src=neighbour, group=ring)
        except RuntimeError:
            time.sleep(10)  # the main thread may be about to report a better cause
            log.error("Rank %d has died. Run the same command again to resume.", neighbour)
            os._exit(1)


@contextmanager
def _peer_failures() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RunError("Another rank has died. Run the same command again to resume.") from error
