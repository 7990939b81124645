"""Whose turn it is on the devices that a teacher shares with its ranks."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence

# The kinds of turn, the most urgent first. Corrections wait, so that they make one large batch.
STUDENT, SCORING, TEACHER = KINDS = "student", "scoring", "teacher"


class Arbiter:
    """Any number of ranks share a turn. The next begins when the last of them has left it."""

    def __init__(self, begin: Callable[[str], Awaitable[None]]) -> None:
        self._begin = begin  # called between two turns, while nothing runs
        self._kind = STUDENT
        self._holders: set[Hashable] = set()
        self._waiting: dict[Hashable, tuple[Sequence[str], asyncio.Future[str]]] = {}
        self._changing = asyncio.Lock()
        self._yielded: set[Hashable] = set()
        self._changed = asyncio.Event()

    async def switch(
        self, rank: Hashable, wants: Sequence[str], yields: bool = False
    ) -> str | None:
        """Leaves the rank's turn, and waits for one of the kinds that it wants, if any.

        A rank that `yields` waits for a new turn, and the kinds then go in rotation.
        """
        granted: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        async with self._changing:
            self._holders.discard(rank)
            if abandoned := self._waiting.pop(rank, None):
                abandoned[1].cancel()
            if wants:
                self._waiting[rank] = wants, granted
            if yields:
                self._yielded.add(rank)
            if self._waiting and not self._holders:
                self._kind = self._next_kind()
                self._yielded.clear()
                await self._begin_or_fail()
            for waiter, (kinds, future) in list(self._waiting.items()):
                if self._kind in kinds and waiter not in self._yielded:
                    self._holders.add(waiter)
                    del self._waiting[waiter]
                    if not future.done():
                        future.set_result(self._kind)
            self._changed.set()
        return await granted if wants else None

    async def pause_teacher(self) -> bool:
        """For `Engine.before_step`: requests that outlive their turn wait out the students'."""
        if not (self._kind == STUDENT and self._holders):
            return False
        self._changed.clear()
        return await self._changed.wait()

    def _next_kind(self) -> str:
        wanted = {kind for kinds, _ in self._waiting.values() for kind in kinds}
        first = KINDS.index(self._kind) + 1 if self._yielded else 0
        return next(kind for kind in KINDS[first:] + KINDS if kind in wanted)

    async def _begin_or_fail(self) -> None:
        """Every rank that waits must hear of a failure, or it would wait for ever."""
        try:
            await self._begin(self._kind)
        except Exception as error:
            while self._waiting:
                if not (future := self._waiting.popitem()[1][1]).done():
                    future.set_exception(error)
