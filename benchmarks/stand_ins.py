"""Engines that compute nothing, and charge simulated time for bytes and FLOPs."""

import asyncio
import selectors
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from motab_train.engines.backend import Generation, Sampling, Scores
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


@dataclass(frozen=True)
class Text:
    """Stands for token ids. A model that continues it stops at `ends` tokens."""

    owner: int
    length: int
    ends: int = 0

    def __len__(self) -> int:
        return self.length


@dataclass(eq=False)
class _Request:
    owner: int
    held: int
    goal: int
    reply: asyncio.Future


class StandIn:
    """As vLLM: continuous batching, a prefix cache that forgets the oldest, and preemption."""

    def __init__(self, model: ModelShape, gpus: int, capacity: int) -> None:
        self.model, self.gpus, self.capacity, self.context = model, gpus, capacity, 2**15
        self.slowdown: Callable[[], float] = lambda: 1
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

    async def generate(self, text: Text, sampling: Sampling) -> Generation:
        count = min(sampling.max_tokens, text.ends - len(text))
        await self._request(text, count)
        return Generation(range(count), 0)

    async def score(self, text: Text, offsets: list[int], top_k: int) -> Scores:
        await self._request(text, 0)
        return Scores([], [], 0)

    async def _request(self, text: Text, count: int) -> None:
        assert self.awake
        reply = asyncio.get_running_loop().create_future()
        self.waiting.append(_Request(text.owner, len(text), len(text) + count, reply))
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
            await self._spend(total * self.slowdown())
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
