"""The `Student` that methods see."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from typing import Self

from motab_train.config.settings import Recipe
from motab_train.methods.protocols import Passage, ScoredPassage, Step, Windows, token_ids
from motab_train.synthesis.client import ModelClient
from motab_train.synthesis.turns import own_turn_end

_PIECE_WINDOWS = 16  # what was written ahead is scored in pieces of this many first windows


class StudentView:
    def __init__(self, client: ModelClient, recipe: Recipe) -> None:
        self.client = client
        self.recipe = recipe
        self.model = client.model
        self.max_response = recipe.max_length - len(client.prompt.ids)  # in tokens

    def encode(self, text: str) -> list[int]:
        return self.model.chat.encode(text)

    def split(self, ids: Sequence[int]) -> Passage:
        return self.passage(ids[: self.max_response], None, full=True)

    def before_close(self, ids: Sequence[int]) -> int | None:
        return self.model.chat.tokens_before_close(ids) if self.model.chat.format.thinks else None

    def windows(self) -> Windows:
        return _Windows(self)

    async def write(
        self, after: Sequence[Step] = (), *, one_step: bool = False, max_tokens: int | None = None
    ) -> Passage:
        """`max_tokens` caps the whole answer, `after` included, as `max_length` does."""
        ids = token_ids(after)
        settings = self.recipe.synthesis
        longest = self.max_response if max_tokens is None else min(self.max_response, max_tokens)
        left = longest - len(ids)
        if left <= 0:
            return Passage([], over=True)
        if not one_step:
            new, end = await self.client.generate(ids, left)
            return self.passage(new, end, full=True)
        # Past the cap lies the rest of a character, or the end of the turn.
        budget = min(left, settings.max_step_tokens + 4)
        new, end = await self.client.generate(ids, budget, settings.step_delimiter)
        passage = self.passage(new, end, full=len(new) >= left)
        return passage if len(passage.steps) <= 1 else Passage(passage.steps[:1])

    async def score(self, passage: Passage, after: Sequence[Step] = ()) -> ScoredPassage:
        readings = [step.ids for step in passage.steps]
        top_k = self.recipe.motab.top_k
        steps = await self.client.score(token_ids(after), passage.steps, readings, top_k)
        return ScoredPassage(steps, passage.over, passage.end)

    def passage(self, ids: Sequence[int], end: int | None, full: bool) -> Passage:
        """The whole steps in `ids`; all of `ids` if the turn has ended or the sample is full."""
        over = full or end is not None
        if end is not None:  # whichever stop it wrote, unless that calls a tool
            end = self.model.chat.end_of_turn if self.model.chat.ends_turn(end) else None
        if over and end is None:
            ids = ids[: self.model.splitter.whole_characters(ids)]
        return Passage(self.model.steps(ids, final=over), over, end)


class _Windows:
    """Implements `Windows`. The text does not depend on how it is read, or on when."""

    def __init__(self, student: StudentView) -> None:
        self.student = student
        self.ids: list[int] = []
        self.end: int | None = None
        self.ahead: deque[tuple[list[int], int | None]] = deque()  # windows that are not yet read
        self.given: int | None = 0  # tokens handed out as steps; None after the last window

    @property
    def over(self) -> bool:
        return self.end is not None or len(self.ids) >= self.student.max_response

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Passage:
        if self.given is None:
            raise StopAsyncIteration
        while True:  # an unfinished step waits for the next window
            window = self.student.passage(self.ids[self.given :], self.end, full=self.over)
            if window.steps or window.over:
                self.given = None if window.over else self.given + len(window.ids)
                return window
            await self._write()

    def resume(self, after: Sequence[Step]) -> None:
        self.given = len(token_ids(after))

    async def spells(self, text: str, after: Sequence[Step]) -> tuple[int, ...]:
        start = len(token_ids(after))
        wanted = text.encode()
        while True:
            ahead = self.student.model.chat.vocabulary.spell(self.ids[start : start + len(wanted)])
            if ahead.data.startswith(wanted):
                count = bisect_left(ahead.offsets, len(wanted))
                # A token that runs on into the next word belongs to the next step.
                runs_on = bool(ahead.data[len(wanted) : ahead.offsets[count]].strip())
                return tuple(ahead.ids[: count - runs_on])
            if self.over or not wanted.startswith(ahead.data):
                return ()
            await self._write()

    async def _write(self) -> None:
        if not self.ahead:
            await self._write_ahead()
        new, self.end = self.ahead.popleft()
        self.ids += new

    async def _write_ahead(self) -> None:
        """Where a turn costs the engines their caches, several windows are written in one."""
        student = self.student
        settings = student.recipe.synthesis
        ids, end = list(self.ids), None
        enough = len(ids) + 1
        piece = student.max_response
        if student.model.writes_ahead:
            enough = own_turn_end(len(ids), student.max_response)
            piece = _PIECE_WINDOWS * settings.first_window  # so the teacher stops near a breach
        while end is None and len(ids) < enough:
            size = max(settings.first_window, int(settings.window_growth * len(ids)))
            size = min(size, student.max_response - len(ids))
            new, end = await student.client.generate(ids, size)
            ids += new
            pieces = [new[start : start + piece] for start in range(0, len(new), piece)] or [new]
            self.ahead += [(part, None) for part in pieces[:-1]]
            self.ahead.append((pieces[-1], end))
