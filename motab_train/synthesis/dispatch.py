"""Sharing many jobs among the ranks, keeping each result as soon as it exists.

Each rank appends to its own file. When all jobs are done, the files are merged in the jobs'
order, so the result does not depend on who finished first or on how often the run was killed.
"""

import asyncio
import glob
import logging
import math
import os
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import msgspec

from motab_train.distributed import stopping
from motab_train.errors import RunError, UserError
from motab_train.store.run_dir import read_clock
from motab_train.utils.console import progress
from motab_train.utils.files import atomic, drop_torn_line, write_text

if TYPE_CHECKING:
    from tqdm import tqdm

    from motab_train.distributed.world import World

log = logging.getLogger(__name__)
TICK_SECONDS = 0.5
_FLUSH_SECONDS = 2
# With a `vacancy` to wait for: the jobs that a rank draws between two waits, and the most that it
# has in flight, as a multiple of an equal share.
_DRAWN_AT_ONCE = 8
_MOST_SHARES = 1.25

# Given a job's index, returns a line of JSON whose `id` is that job's.
Job = Callable[[int], Coroutine[None, None, bytes]]
# Reads the jobs' lines in order, as often as it is called.
Lines = Callable[[], Iterator[bytes]]
# Given all the lines, returns those to write in their place.
Amend = Callable[[Lines], Iterator[bytes]]


@dataclass(frozen=True)
class Pilot:
    """Jobs to finish before the others begin. Rank 0 then hands their lines to `look`."""

    jobs: Sequence[int]
    look: Callable[[list[bytes]], None]


def run_jobs(
    world: "World",
    loop: asyncio.Runner,
    path: Path,
    ids: Sequence[str],
    job: Job,
    max_in_flight: int,
    description: str,
    pilot: Pilot | None = None,
    finish: Callable[[], Awaitable[None]] | None = None,
    vacancy: Callable[[], Coroutine[None, None, None]] | None = None,
    amend: Amend | None = None,
) -> None:
    """Makes `path`, with one line for each of `ids`. Every rank must call this.

    `finish` is awaited whenever this rank has run out of jobs, before it waits for the others.
    `vacancy` is awaited after every few jobs, so that a busy rank leaves the next to the others.
    """
    todo = world.on_main(lambda: _remaining(path, ids))
    if todo is None:
        return
    kept = len(ids) - len(todo)
    if kept:
        log.info("%s: keeping %d of %d.", description, kept, len(ids))

    def work(jobs: list[int], bar: "tqdm") -> None:
        worker = _Worker(world, path, jobs, job, max_in_flight, finish, vacancy)
        try:
            world.each(lambda: loop.run(worker.work(bar)))
        except RunError:
            world.stop_if_requested()  # a dead teacher's own cause says more than a closed socket
            raise
        world.stop_if_requested()

    first = set(pilot.jobs if pilot else ())
    with progress(description, len(ids), kept) as bar:
        if pilot and first:
            work([index for index in todo if index in first], bar)
            first_ids = [ids[index] for index in pilot.jobs]
            world.on_main(lambda: pilot.look(list(_lines(path, first_ids))))
        work([index for index in todo if index not in first], bar)
    world.on_main(lambda: _merge(path, ids, amend))


def seconds_spent(path: Path) -> float:
    """The time that went into `path`, over all attempts."""
    clock = _clock_file(path)
    return read_clock(clock) if clock.exists() else 0.0


def remove_rank_files(path: Path) -> None:
    for file in _rank_files(path):
        file.unlink()


class _Worker:
    """One rank's part. It draws a job from the shared counter whenever it can take one more."""

    def __init__(
        self,
        world: "World",
        path: Path,
        todo: list[int],
        job: Job,
        max_in_flight: int,
        finish: Callable[[], Awaitable[None]] | None,
        vacancy: Callable[[], Coroutine[None, None, None]] | None,
    ) -> None:
        self.world = world
        self.path = path
        self.todo = todo
        self.job = job
        self.finish = finish
        self.vacancy = vacancy
        # Without a limit, the first rank to arrive would take all of a small round.
        shares = _MOST_SHARES if vacancy else 1
        self.max_in_flight = min(max_in_flight, math.ceil(len(todo) / world.size * shares))

        # Counters of all ranks. Each adds its argument, and returns the total.
        self.draw = world.counter()
        self.count_done = world.counter()
        self.halt = world.counter()

        self.drawn = 0
        self.running: set[asyncio.Task[bytes]] = set()
        self.finished: asyncio.Queue[asyncio.Task[bytes] | None] = asyncio.Queue()
        self.pause: asyncio.Task[None] | None = None  # until there is a vacancy
        self.started = time.monotonic() - seconds_spent(path)
        self.flushed = time.monotonic()

    async def work(self, bar: "tqdm") -> None:
        own_file = self.path.with_name(f"{self.path.stem}.rank{self.world.rank}.jsonl")
        try:
            with own_file.open("ab") as file:
                await self._drain(file, bar)
        except BaseException:
            self.halt(1)
            raise
        finally:
            tasks = [task for task in (*self.running, self.pause) if task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            if self.finish:
                await self.finish()

    async def _drain(self, file: BinaryIO, bar: "tqdm") -> None:
        next_tick = 0.0
        shown = 0
        while True:
            self._start_jobs()
            if not self.running or time.monotonic() >= next_tick:
                next_tick = time.monotonic() + TICK_SECONDS
                done = self.count_done(0)
                bar.update(done - shown)
                shown = done
                # Rank 0 stays to keep the clock and the progress bar going.
                over = done == len(self.todo) or not (self.running or self.world.is_main)
                halted = self.halt(int(stopping.is_requested())) > 0
                if halted:
                    self._write_finished(file)
                self._flush(file, now=over or halted)
                if over or halted:
                    return
            try:
                async with asyncio.timeout(TICK_SECONDS if self.running else 0.05):
                    task = await self.finished.get()
            except TimeoutError:
                continue
            if task is None:  # a pause has ended
                continue
            self.running.remove(task)
            file.write(task.result() + b"\n")
            file.flush()
            self.count_done(1)

    def _start_jobs(self) -> None:
        while self._may_draw():
            self.drawn = self.draw(1)
            if self.drawn > len(self.todo):
                return
            task = asyncio.create_task(self.job(self.todo[self.drawn - 1]))
            task.add_done_callback(self.finished.put_nowait)
            self.running.add(task)
            if self.vacancy and len(self.running) % _DRAWN_AT_ONCE == 0:
                self.pause = asyncio.create_task(self.vacancy())
                self.pause.add_done_callback(lambda _: self.finished.put_nowait(None))

    def _may_draw(self) -> bool:
        if self.running and self.pause and not self.pause.done():
            return False
        return self.drawn < len(self.todo) and len(self.running) < self.max_in_flight

    def _write_finished(self, file: BinaryIO) -> None:
        """One engine step can finish many, and a stop must not lose them."""
        for task in self.running:
            if task.done() and not task.cancelled() and not task.exception():
                file.write(task.result() + b"\n")
        file.flush()

    def _flush(self, file: BinaryIO, now: bool) -> None:
        if now or time.monotonic() > self.flushed + _FLUSH_SECONDS:
            os.fsync(file.fileno())
            self.flushed = time.monotonic()
            if self.world.is_main:
                write_text(_clock_file(self.path), f"{self.flushed - self.started:.3f}")


class _Identified(msgspec.Struct):
    id: str


def _rank_files(path: Path) -> list[Path]:
    return sorted(path.parent.glob(f"{glob.escape(path.stem)}.rank*.jsonl"))


def _clock_file(path: Path) -> Path:
    return path.with_name(f".{path.stem}.seconds")


def _index(path: Path) -> dict[str, tuple[Path, int]]:
    """Where each finished job's line starts."""
    index = {}
    decoder = msgspec.json.Decoder(_Identified)
    for file in _rank_files(path):
        if drop_torn_line(file):
            log.warning("Dropped a half-written last line of %s; it will be made again.", file)
        offset = 0
        with file.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    index[decoder.decode(line).id] = (file, offset)
                except msgspec.DecodeError:
                    raise UserError(
                        f"{file}, line {number}, is damaged. Delete that line to make it again."
                    ) from None
                offset += len(line)
    return index


def _remaining(path: Path, ids: Sequence[str]) -> list[int] | None:
    """The jobs that have no line yet. None if `path` is complete."""
    if path.exists():
        remove_rank_files(path)
        return None
    path.parent.mkdir(parents=True, exist_ok=True)
    finished = _index(path)
    return [job for job, name in enumerate(ids) if name not in finished]


def _lines(path: Path, ids: Sequence[str]) -> Iterator[bytes]:
    index = _index(path)
    missing = sum(name not in index for name in ids)
    if missing:
        raise RunError(
            f"{missing} results are not in {path.parent}. Every machine must see the same "
            "output_dir."
        )
    with ExitStack() as stack:
        files = {file: stack.enter_context(file.open("rb")) for file in _rank_files(path)}
        for name in ids:
            file, offset = index[name]
            files[file].seek(offset)
            yield files[file].readline()


def _merge(path: Path, ids: Sequence[str], amend: Amend | None) -> None:
    lines = amend(lambda: _lines(path, ids)) if amend else _lines(path, ids)
    with atomic(path) as partial, partial.open("wb") as merged:
        merged.writelines(lines)
    remove_rank_files(path)
