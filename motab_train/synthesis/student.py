"""The `Student` that methods see."""

from collections.abc import AsyncIterator, Sequence

from motab_train.config.settings import Recipe
from motab_train.methods.protocols import Passage, ScoredPassage, Step, token_ids
from motab_train.synthesis.voice import Voice


class StudentView:
    def __init__(self, voice: Voice, recipe: Recipe) -> None:
        self.voice, self.recipe = voice, recipe
        self.model = voice.model
        self.room = recipe.max_length - len(voice.prompt.ids)

    def encode(self, text: str) -> list[int]:
        return self.model.chat.encode(text)

    def split(self, ids: Sequence[int]) -> Passage:
        return self.passage(ids[: self.room], None, full=True)

    async def windows(self) -> AsyncIterator[Passage]:
        settings = self.recipe.synthesis
        ids: list[int] = []
        given = 0  # an unfinished step waits for the next window
        while True:
            size = max(settings.first_window, int(settings.window_growth * len(ids)))
            new, end = await self.voice.generate(ids, min(size, self.room - len(ids)))
            ids += new
            window = self.passage(ids[given:], end, full=len(ids) >= self.room)
            given += sum(len(step.ids) for step in window.steps)
            if window.steps or window.over:
                yield window
            if window.over:
                return

    async def write(self, after: Sequence[Step] = (), *, one_step: bool = False) -> Passage:
        ids, settings = token_ids(after), self.recipe.synthesis
        room = self.room - len(ids)
        if room <= 0:
            return Passage([], over=True)
        if not one_step:
            new, end = await self.voice.generate(ids, room)
            return self.passage(new, end, full=True)
        # Past the cap lies the rest of a character, or the end of the turn.
        budget = min(room, settings.max_step_tokens + 4)
        new, end = await self.voice.generate(ids, budget, settings.step_delimiter)
        passage = self.passage(new, end, full=len(new) >= room)
        return passage if len(passage.steps) <= 1 else Passage(passage.steps[:1])

    async def score(self, passage: Passage, after: Sequence[Step] = ()) -> ScoredPassage:
        readings = [step.ids for step in passage.steps]
        top_k = self.recipe.motab.top_k
        steps = await self.voice.score(token_ids(after), passage.steps, readings, top_k)
        return ScoredPassage(steps, passage.over, passage.end)

    def passage(self, ids: Sequence[int], end: int | None, full: bool) -> Passage:
        """The whole steps in `ids`; all of `ids` if the turn has ended or the sample is full."""
        over = full or end is not None
        if over and end is None:
            ids = ids[: self.model.splitter.whole_characters(ids)]
        return Passage(self.model.steps(ids, final=over), over, end)
