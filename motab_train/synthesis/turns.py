"""A rank's requests, held back until their engine has the turn and cache space for them.

Engines that share GPUs compute one at a time, in turns of three kinds: the student writes, the
teacher scores, and the teacher writes. `engines/arbiter.py` grants the turns.
"""

import asyncio
import heapq
import itertools
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from motab_train.engines.arbiter import KINDS, SCORING, STUDENT, TEACHER
from motab_train.engines.backend import Backend, Generation, Sampling, Scores
from motab_train.planning.shape import round_up
from motab_train.planning.timing import turn_end

_ADMITTED = 0.9  # of a cache; the rest is for those inside to grow into
_PRIOR_REQUESTS = 16  # the weight of `_Growth`'s first guess
_STAYING = 0.85  # the share of trajectories that write to the end of a turn
_NEWCOMERS = 8  # that may wait for space before a rank stops drawing jobs
_LOOP_TURNS = 6  # for a finished job's successor to reach its first request
_PATIENCE_SECONDS = 1.0  # with a trajectory that is between requests, being graded perhaps
_TURN_SECONDS = 2.0  # while work waits for space, if both engines keep their caches

_ticket: ContextVar["_Ticket"] = ContextVar("ticket")


@dataclass(frozen=True)
class Sharing:
    """How a rank gets the devices that it shares with its teacher."""

    switch: Callable[[list[str], bool], Awaitable[str | None]]  # as `Arbiter.switch`
    # If the engines do not fit together: wakes the student's, or puts it to sleep.
    set_awake: Callable[[bool], Awaitable[None]] | None = None


def own_turn_end(written: int, longest: int) -> int:
    """Where the calling trajectory's student stops for the teacher."""
    ticket = _ticket.get(None)
    return turn_end(written, longest, ticket.turn_ends if ticket else None)


class Turns:
    """Without `sharing` every engine works at once, and only the space is rationed."""

    def __init__(
        self,
        capacities: Mapping[str, int | None],
        sharing: Sharing | None,
        turn_ends: Sequence[float] | None = None,
        block: int = 1,
    ) -> None:
        """The caches give out space in whole blocks of `block` tokens."""
        self.budget = _CacheBudget(capacities)
        self._block = block
        self.sharing = sharing
        self.swaps = bool(sharing and sharing.set_awake)
        self.growth = {role: _Growth() for role in capacities}
        self.kind: str | None = None
        # For `run_jobs`. Where a turn is a whole round's work, the ranks must end it together.
        self.vacancy = self._few_newcomers if self.swaps else None
        self._newcomers: set[_Ticket] = set()  # those that have not yet had space
        self._entered = asyncio.Event()
        self._turn_ends = turn_ends
        self._ages = itertools.count()
        self._between = 0  # trajectories without a request
        self._requests: Counter[str] = Counter()  # those that have space, by kind
        self._opened = {kind: asyncio.Event() for kind in KINDS}
        self._changed = asyncio.Event()
        self._driver: asyncio.Task[None] | None = None

    def backend(self, role: str, backend: Backend) -> Backend:
        return _InTurn(self, role, backend)

    @contextmanager
    def trajectory(self) -> Iterator[None]:
        """Every request belongs to the trajectory in whose block it is made."""
        ticket = _Ticket(next(self._ages), turn_ends=self._turn_ends)
        token = _ticket.set(ticket)
        self._newcomers.add(ticket)
        self._between += 1
        try:
            yield
        finally:
            self._between -= 1
            self._enter(ticket)
            self.budget.release(ticket, *ticket.holds)
            self._changed.set()
            _ticket.reset(token)

    def _enter(self, ticket: "_Ticket") -> None:
        if ticket in self._newcomers:
            self._newcomers.remove(ticket)
            self._entered.set()

    async def _few_newcomers(self) -> None:
        while len(self._newcomers) > _NEWCOMERS:
            self._entered.clear()
            await self._entered.wait()

    async def close(self) -> None:
        """Leaves the turn, since other ranks may still have work."""
        if self._driver:
            self._driver.cancel()
            await asyncio.gather(self._driver, return_exceptions=True)
            await self._switch([])
            self._driver = None
            self._release(STUDENT)  # for an engine that was paused

    def _release(self, kind: str) -> None:
        """Ends every wait for that kind of turn, without opening one."""
        self._opened[kind].set()
        self._opened[kind].clear()

    async def pause_student(self) -> bool:
        """For `Engine.before_step`: requests that outlive their turn wait for the next."""
        paused = self._driver and self.kind != STUDENT and self._requests[STUDENT]
        if not paused or self._opened[STUDENT].is_set():  # set, too, by a failure
            return False
        return await self._opened[STUDENT].wait()

    @asynccontextmanager
    async def request(self, role: str, writes: bool, tokens: int) -> AsyncIterator[None]:
        if role == STUDENT:
            kind = STUDENT
        elif writes or self.swaps:
            kind = TEACHER  # a sleeping engine loses its cache, so it corrects once it has scored
        else:
            kind = SCORING
        ticket = _ticket.get()
        self._count(ticket, 1)
        try:
            if kind == STUDENT and not ticket.begun and self._wave_is_ending():
                await self._opened[TEACHER].wait()
            ticket.begun = True
            if self.swaps or kind == TEACHER:
                self.budget.release(ticket, *(ticket.holds.keys() - {role}))
            await self.budget.hold(ticket, role, round_up(tokens, self._block))
            self._enter(ticket)
            self._requests[kind] += 1
            try:
                await self._wait_for(kind)
                yield
            finally:
                self._requests[kind] -= 1
        finally:
            self._count(ticket, -1)
            if ticket.waiting:  # its other request waits for space, so it may hold none
                self.budget.release(ticket, *ticket.holds)

    def _wave_is_ending(self) -> bool:
        """Newcomers would then keep most of the wave waiting behind a small batch."""
        others = self._requests[STUDENT] + self._requests[SCORING]
        return (
            bool(self.sharing)
            and not (self.swaps or self._crowded())
            and self._requests[TEACHER] > others + self._between
        )

    def _count(self, ticket: "_Ticket", change: int) -> None:
        if ticket.requests == 0:
            self._between -= 1
        ticket.requests += change
        if ticket.requests == 0:
            self._between += 1
        self._changed.set()

    async def _wait_for(self, kind: str) -> None:
        if self.sharing is None or self.kind == kind:
            return
        self._changed.set()
        self._driver = self._driver or asyncio.create_task(self._drive())
        await self._opened[kind].wait()
        if self._driver.done():
            self._driver.result()

    async def _drive(self) -> None:
        try:
            while True:
                yields = await self._turn_over()
                wants = [kind for kind in KINDS if self._requests[kind]]
                if yields and TEACHER in wants[1:] and not self.budget.queued(TEACHER):
                    wants.remove(TEACHER)  # corrections gather while there is space for them
                if not self._requests[TEACHER] and self.kind != TEACHER:
                    self._release(TEACHER)  # the corrections that newcomers waited for are over
                if wants or self.kind:
                    await self._switch(wants, yields)
                else:
                    await self._change()
        except Exception:
            for opened in self._opened.values():  # so that every request raises it
                opened.set()
            raise

    async def _change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _crowded(self) -> bool:
        """A batch then cannot grow, and would only shrink while its longest request goes on."""
        return not self.swaps and any(map(self.budget.queued, self.budget.capacities))

    async def _turn_over(self) -> bool:
        """Waits for the end of this rank's turn, and returns whether it is crowded."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(None if self.swaps else _TURN_SECONDS):
                    await self._drained()
                    return bool(self.kind) and self._crowded()
            if self.kind and self._crowded():
                return True

    async def _drained(self) -> None:
        """Returns when every trajectory is waiting for another kind of turn."""
        while True:
            while self.kind and self._requests[self.kind]:
                await self._change()
            with suppress(TimeoutError):
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    while self._between and not (self.kind and self._requests[self.kind]):
                        await self._change()
            for _ in range(_LOOP_TURNS):
                await asyncio.sleep(0)
            if not (self.kind and self._requests[self.kind]):
                return

    async def _switch(self, wants: list[str], yields: bool = False) -> None:
        assert self.sharing
        left, self.kind = self.kind, None
        if left:
            self._opened[left].clear()
        if self.sharing.set_awake:
            await self.sharing.set_awake(False)
        kind = await self.sharing.switch(wants, yields)
        if self.sharing.set_awake and kind == STUDENT:
            await self.sharing.set_awake(True)
        if kind:
            self.kind = kind
            self._opened[kind].set()


class _InTurn:
    """Implements `Backend`."""

    def __init__(self, turns: Turns, role: str, backend: Backend) -> None:
        self.turns = turns
        self.role = role
        self.backend = backend
        self.context = backend.context
        self.capacity = backend.capacity

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        growth = self.turns.growth[self.role]
        tokens = len(ids) + growth.expected(sampling.max_tokens)
        ticket = _ticket.get()
        if self.turns.swaps and self.role == STUDENT:  # it will write on to the end of its turn
            midway = (len(ids) + turn_end(len(ids), self.context)) // 2
            tokens = max(tokens, ticket.holds.get(STUDENT, int(_STAYING * midway)))
        async with self.turns.request(self.role, True, tokens):
            result = await self.backend.generate(ids, sampling)
        growth.record(len(result.ids))
        ticket.written = len(ids) + len(result.ids)
        return result

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        # All that the trajectory has written is about to be scored, a window at a time.
        async with self.turns.request(self.role, False, max(len(ids), _ticket.get().written)):
            return await self.backend.score(ids, offsets, top_k, target_k)


@dataclass(eq=False)
class _Ticket:
    """One trajectory's claim on the caches."""

    age: int
    holds: dict[str, int] = field(default_factory=dict)  # tokens, by engine
    written: int = 0  # its length when a model last wrote
    begun: bool = False
    requests: int = 0  # under way, or waiting
    waiting: int = 0  # for space
    turn_ends: Sequence[float] | None = None  # as `turn_end` takes them


class _Claim(NamedTuple):
    """A place in an engine's queue, which is ordered by the first two fields."""

    age: int
    order: int
    tokens: int
    ticket: _Ticket
    granted: asyncio.Future[None]


class _CacheBudget:
    """Admits trajectories to the engines by the tokens that they hold in the KV caches.

    A trajectory keeps its space between requests, so that its prefix stays cached.

    One that cannot grow gives up all that it holds and queues, the oldest first. So whoever holds
    space can always go on. Where a hold is a wrong guess, vLLM preempts.
    """

    def __init__(self, capacities: Mapping[str, int | None]) -> None:
        self.capacities = capacities
        self.held: Counter[str] = Counter()
        self._queues: dict[str, list[_Claim]] = {engine: [] for engine in capacities}
        self._order = itertools.count()

    def queued(self, engine: str) -> int:
        return len(self._queues[engine])

    async def hold(self, ticket: _Ticket, engine: str, tokens: int) -> None:
        granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        queue = self._queues[engine]
        # An older trajectory in the queue gets the space of those that finish, and does not evict.
        if engine in ticket.holds and self._fits(engine, tokens, ticket.holds[engine]):
            self._set(ticket, engine, tokens)
            return
        heapq.heappush(queue, _Claim(ticket.age, next(self._order), tokens, ticket, granted))
        self.release(ticket, engine)
        if granted.done():
            return
        self.release(ticket, *ticket.holds)
        ticket.waiting += 1
        try:
            await granted
        finally:
            ticket.waiting -= 1

    def release(self, ticket: _Ticket, *engines: str) -> None:
        for engine in engines:
            self.held[engine] -= ticket.holds.pop(engine, 0)
            queue = self._queues[engine]
            while queue:
                claim = queue[0]
                if not claim.granted.done():  # it is done if its request was cancelled
                    if not self._fits(engine, claim.tokens, share=_ADMITTED):
                        break
                    self._set(claim.ticket, engine, claim.tokens)
                    claim.granted.set_result(None)
                heapq.heappop(queue)

    def _fits(self, engine: str, tokens: int, own: int = 0, share: float = 1) -> bool:
        others = self.held[engine] - own
        capacity = self.capacities[engine]
        return capacity is None or others == 0 or others + tokens <= share * capacity

    def _set(self, ticket: _Ticket, engine: str, tokens: int) -> None:
        self.held[engine] += tokens - ticket.holds.get(engine, 0)
        ticket.holds[engine] = tokens


@dataclass
class _Growth:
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
