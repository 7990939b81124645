"""Engines that compute nothing, and charge simulated time for bytes and FLOPs, and their ranks."""

import asyncio
import itertools
import selectors
import threading
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from motab_train.planning.shape import ModelShape
from motab_train.planning.timing import GPU

MOST_SEQUENCES, SLICE_SECONDS, STEP_SECONDS = 256, 1.0, 0.1


class SimulatedLoop(asyncio.SelectorEventLoop):
    """Its clock jumps to the next timer whenever nothing is ready."""

    def __init__(self) -> None:
        loop, self.now = self, 0.0

        class Selector(selectors.SelectSelector):
            def select(self, timeout: float | None = None) -> list:
                if timeout is None:
                    raise RuntimeError("Every task waits, and no timer is set: a deadlock.")
                loop.now += timeout
                return []

        super().__init__(Selector())

    def time(self) -> float:
        return self.now


class Ranks:
    """A thread for each rank. They meet to run their coroutines together, on one simulated loop."""

    class World:
        """What `run_jobs` needs of a `World`, and of an `asyncio.Runner`."""

        def __init__(self, ranks: "Ranks", rank: int) -> None:
            self.ranks, self.rank, self.size, self.is_main = ranks, rank, ranks.size, rank == 0
            self._counters = itertools.count()

        def each(self, work: Callable[[], Any]) -> Any:
            return work()

        def on_main(self, work: Callable[[], Any]) -> Any:
            return self.ranks.meet(self.rank, work, lambda works: works[0]())

        def run(self, coroutine: Awaitable[None]) -> None:
            async def together(coroutines: list[Awaitable[None]]) -> None:
                await asyncio.gather(*coroutines)

            self.ranks.meet(self.rank, coroutine, lambda all: self.ranks.runner.run(together(all)))

        def counter(self) -> Callable[[int], int]:
            key, counts = next(self._counters), self.ranks.counts
            return lambda amount: counts.update({key: amount}) or counts[key]

        def stop_if_requested(self) -> None:
            pass

    def __init__(self, size: int) -> None:
        self.size, self.counts = size, Counter()
        self.runner = asyncio.Runner(loop_factory=SimulatedLoop)
        self._barrier, self._brought = threading.Barrier(size), [None] * size

    def meet(self, rank: int, brought: Any, act: Callable[[list[Any]], Any]) -> Any:
        """Rank 0 acts on what all have brought, and all get the result."""
        self._brought[rank] = brought
        self._barrier.wait()
        if rank == 0:
            self._result = act(self._brought)
        self._barrier.wait()
        return self._result

    def run(self, program: Callable[[World], None]) -> float:
        """Returns the simulated seconds. Rank 0 has this thread, so that it can be profiled."""
        with self.runner, ThreadPoolExecutor(self.size) as pool:
            others = [pool.submit(program, self.World(self, n)) for n in range(1, self.size)]
            try:
                program(self.World(self, 0))
            except BaseException:
                self._barrier.abort()
                raise
            for other in others:
                other.result()
            return self.runner.get_loop().time()


@dataclass(eq=False)
class _Request:
    owner: int
    held: int
    goal: int
    reply: asyncio.Future


class StandIn:
    """As vLLM: continuous batching, a prefix cache that forgets the oldest, and preemption."""

    def __init__(self, model: ModelShape, gpus: int, capacity: int) -> None:
        self.model, self.gpus, self.capacity, self.context = model, gpus, capacity, 40960
        self.backlog: Callable[[], bool] = lambda: False  # whether work waits outside the engine
        self.before_step: Callable[[], Awaitable[bool]] | None = None
        self.running: list[_Request] = []
        self.waiting: deque[_Request] = deque()
        self.cached: dict[int, int] = {}
        self.awake, self.preemptions = True, 0
        self.seconds = {"prefill": 0.0, "weights": 0.0, "cache": 0.0}
        self.pressed = self.filled = 0.0  # seconds with work waiting; those times the fill
        self._stepping: asyncio.Task | None = None

    @property
    def busy(self) -> bool:
        return self._stepping is not None and not self._stepping.done()

    def prefill_seconds(self, start: int, end: int) -> float:
        model = self.model
        attention = 2 * model.layers * model.heads * model.head_size * (end**2 - start**2)
        return (2 * model.active_parameters * (end - start) + attention) / GPU.flops / self.gpus

    def reading_seconds(self, tokens: float) -> float:
        return tokens * self.model.kv_bytes_per_token(2) / GPU.bandwidth / self.gpus

    async def set_awake(self, awake: bool) -> None:
        assert not self.busy
        if awake != self.awake:
            self.awake = awake
            self.cached.clear()
            await asyncio.sleep(self.model.weight_bytes(2, self.gpus) / 4e9)

    async def request(self, owner: int, length: int, count: int) -> None:
        """Reads `length` tokens of a trajectory, and writes `count` more."""
        assert self.awake
        reply = asyncio.get_running_loop().create_future()
        self.waiting.append(_Request(owner, length, length + count, reply))
        if not self.busy:
            self._stepping = asyncio.create_task(self._step_while_busy())
        await reply

    async def _step_while_busy(self) -> None:
        while True:
            for _ in range(6):  # as `Engine` does, for the requests that follow its replies
                await asyncio.sleep(0)
            if not (self.running or self.waiting):
                return
            if self.before_step and await self.before_step():
                continue
            prefill = self._admit()
            spent = {"prefill": prefill, **self._decode()}
            held, total = sum(r.held for r in self.running), sum(spent.values())
            self._evict(held)
            if self.waiting or self.backlog():
                self.pressed += total
                self.filled += total * min(1, held / self.capacity)
            for name, seconds in spent.items():
                self.seconds[name] += seconds
            await self._spend(total)
            for request in [r for r in self.running if r.held >= r.goal]:
                self.running.remove(request)
                self.cached[request.owner] = request.held
                request.reply.set_result(None)

    async def _spend(self, seconds: float) -> None:
        """A slice stands for many steps, and the end of a turn can fall between any two."""
        while self.before_step and seconds > STEP_SECONDS:
            await asyncio.sleep(STEP_SECONDS)
            seconds -= STEP_SECONDS
            await self.before_step()
        await asyncio.sleep(seconds)

    def _admit(self) -> float:
        held, seconds = sum(r.held for r in self.running), 0.0
        while held + len(self.running) > self.capacity:
            self.waiting.appendleft(preempted := self.running.pop())
            held -= preempted.held
            self.cached[preempted.owner] = preempted.held
            self.preemptions += 1
        while self.waiting and len(self.running) < MOST_SEQUENCES:
            request = self.waiting[0]
            if held + request.held + len(self.running) + 1 > self.capacity:
                break
            self.running.append(self.waiting.popleft())
            held += request.held
            cached = min(self.cached.pop(request.owner, 0), request.held)
            seconds += self.prefill_seconds(cached, request.held)
        return seconds

    def _decode(self) -> dict[str, float]:
        writers = [r for r in self.running if r.held < r.goal]
        if not writers:
            return {}
        held, count = sum(r.held for r in writers), len(writers)
        weights = self.model.weight_bytes(2, self.gpus) / GPU.bandwidth
        compute = count * self.prefill_seconds(0, 1)
        steps = min(
            min(r.goal - r.held for r in self.running),  # a score is back after one step
            (self.capacity - sum(r.held for r in self.running)) // count,
            int(SLICE_SECONDS / (weights + self.reading_seconds(held))),
        )
        steps = max(1, steps)
        for request in writers:
            request.held += steps
        cache = self.reading_seconds(steps * (held + count * steps / 2))
        return {"weights": steps * max(weights, compute), "cache": cache}

    def _evict(self, held: int) -> None:
        excess = held + sum(self.cached.values()) - self.capacity
        while excess > 0 and self.cached:
            owner = next(iter(self.cached))
            lost = min(excess, self.cached[owner])  # a prefix loses its end first
            self.cached[owner] -= lost
            excess -= lost
            if not self.cached[owner]:
                del self.cached[owner]
