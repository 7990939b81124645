"""Whose turn it is on the devices that a teacher shares with its ranks."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass

STUDENT = "student"
SCORING = "scoring"
TEACHER = "teacher"
# The kinds of turn, the most urgent first. Corrections wait, so that they make one large batch.
KINDS = (STUDENT, SCORING, TEACHER)


@dataclass(frozen=True)
class _Wait:
    wants: Sequence[str]
    granted: asyncio.Future[str]


class Arbiter:
    """Any number of ranks share a turn. The next begins when the last of them has left it."""

    def __init__(self, begin: Callable[[str], Awaitable[None]]) -> None:
        self._begin = begin  # called between two turns, while nothing runs
        self._kind = STUDENT
        self._holders: set[Hashable] = set()
        self._waiting: dict[Hashable, _Wait] = {}
        self._yielded: set[Hashable] = set()
        self._changing = asyncio.Lock()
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
            if rank in self._waiting:
                self._waiting.pop(rank).granted.cancel()
            if wants:
                self._waiting[rank] = _Wait(wants, granted)
            if yields:
                self._yielded.add(rank)
            if self._waiting and not self._holders:
                await self._begin_next_turn()
            self._admit()
            self._changed.set()
        if not wants:
            return None
        return await granted

    async def pause_teacher(self) -> bool:
        """For `Engine.before_step`: requests that outlive their turn wait out the students'."""
        if self._kind != STUDENT or not self._holders:
            return False
        self._changed.clear()
        return await self._changed.wait()

    async def _begin_next_turn(self) -> None:
        self._kind = self._next_kind()
        self._yielded.clear()
        try:
            await self._begin(self._kind)
        except Exception as error:
            # Every rank that waits must hear of it, or it would wait for ever.
            while self._waiting:
                _, wait = self._waiting.popitem()
                if not wait.granted.done():
                    wait.granted.set_exception(error)

    def _next_kind(self) -> str:
        wanted = {kind for wait in self._waiting.values() for kind in wait.wants}
        first = KINDS.index(self._kind) + 1 if self._yielded else 0
        return next(kind for kind in KINDS[first:] + KINDS if kind in wanted)

    def _admit(self) -> None:
        """Lets the ranks that want the present turn join it."""
        for rank, wait in list(self._waiting.items()):
            if self._kind in wait.wants and rank not in self._yielded:
                self._holders.add(rank)
                del self._waiting[rank]
                if not wait.granted.done():
                    wait.granted.set_result(self._kind)
