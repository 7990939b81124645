"""Admitting trajectories to the engines by the tokens that they hold in the KV caches."""

import asyncio
import heapq
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

_ADMITTED = 0.9  # of a cache; the rest is for those inside to grow into
_PRIOR_REQUESTS = 16


@dataclass(eq=False)
class Ticket:
    """One trajectory."""

    age: int
    holds: dict[str, int] = field(default_factory=dict)  # tokens, by engine
    written: int = 0  # its length when a model last wrote
    begun: bool = False
    requests: int = 0  # under way, or waiting
    waiting: int = 0  # for room
    _turn_ends: Sequence[float] | None = None  # as `turn_end` takes them


class Room:
    """A trajectory keeps its room between requests, so that its prefix stays cached.

    One that cannot grow gives up all that it holds and queues, the oldest first. So whoever holds
    room can always go on. Where a hold is a wrong guess, vLLM preempts.
    """

    def __init__(self, capacities: Mapping[str, int | None]) -> None:
        self.capacities = capacities
        self.held: Counter[str] = Counter()
        self._queues: dict[str, list[tuple[int, int, int, Ticket, asyncio.Future[None]]]] = {
            engine: [] for engine in capacities
        }
        self._order = itertools.count()

    def queued(self, engine: str) -> int:
        return len(self._queues[engine])

    async def hold(self, ticket: Ticket, engine: str, tokens: int) -> None:
        granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        queue = self._queues[engine]
        # An older trajectory in the queue gets the room of those that finish, and does not evict.
        if engine in ticket.holds and self._fits(engine, tokens, ticket.holds[engine]):
            self._set(ticket, engine, tokens)
            return
        heapq.heappush(queue, (ticket.age, next(self._order), tokens, ticket, granted))
        self.release(ticket, engine)
        if granted.done():
            return
        self.release(ticket, *ticket.holds)
        ticket.waiting += 1
        try:
            await granted
        finally:
            ticket.waiting -= 1

    def release(self, ticket: Ticket, *engines: str) -> None:
        for engine in engines:
            self.held[engine] -= ticket.holds.pop(engine, 0)
            queue = self._queues[engine]
            while queue and (
                queue[0][4].done() or self._fits(engine, queue[0][2], share=_ADMITTED)
            ):
                _, _, tokens, next_ticket, granted = heapq.heappop(queue)
                if not granted.done():
                    self._set(next_ticket, engine, tokens)
                    granted.set_result(None)

    def _fits(self, engine: str, tokens: int, own: int = 0, share: float = 1) -> bool:
        others, capacity = self.held[engine] - own, self.capacities[engine]
        return capacity is None or others == 0 or others + tokens <= share * capacity

    def _set(self, ticket: Ticket, engine: str, tokens: int) -> None:
        self.held[engine] += tokens - ticket.holds.get(engine, 0)
        ticket.holds[engine] = tokens


@dataclass
class Growth:
    """How many of its new tokens a long request holds, on average over its life.

    One of n tokens lives for n steps and holds n / 2. Until many have finished, they are taken to
    write half of what they may, since short ones finish first.
    """

    squares: float = 0
    tokens: float = 0

    def record(self, written: int) -> None:
        self.squares += written**2
        self.tokens += written

    def expected(self, most: int) -> int:
        prior = _PRIOR_REQUESTS * most / 2
        mean = (self.squares + prior * most / 2) / (self.tokens + prior)
        return int(min(mean, most) / 2)
