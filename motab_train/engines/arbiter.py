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

    async def switch(self, rank: Hashable, wants: Sequence[str]) -> str | None:
        """Leaves the rank's turn, and waits for one of the kinds that it wants, if any."""
        granted: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        async with self._changing:
            self._holders.discard(rank)
            if abandoned := self._waiting.pop(rank, None):
                abandoned[1].cancel()
            if wants:
                self._waiting[rank] = wants, granted
            if self._waiting and not self._holders:
                wanted = {kind for kinds, _ in self._waiting.values() for kind in kinds}
                self._kind = min(wanted, key=KINDS.index)
                await self._begin_or_fail()
            for waiter in [r for r, (kinds, _) in self._waiting.items() if self._kind in kinds]:
                self._holders.add(waiter)
                if not (future := self._waiting.pop(waiter)[1]).done():
                    future.set_result(self._kind)
        return await granted if wants else None

    async def _begin_or_fail(self) -> None:
        """Every rank that waits must hear of a failure, or it would wait for ever."""
        try:
            await self._begin(self._kind)
        except Exception as error:
            while self._waiting:
                if not (future := self._waiting.popitem()[1][1]).done():
                    future.set_exception(error)
