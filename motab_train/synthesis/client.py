"""One model's requests for one trajectory: their prompt, their seeds and their token counts."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from motab_train.chat import ChatModel, Prompt, StepSplitter
from motab_train.config.settings import Recipe
from motab_train.engines.backend import Backend, Sampling, Scores
from motab_train.errors import RunError
from motab_train.methods.protocols import ScoredStep, Step
from motab_train.synthesis.attempts import Attempt
from motab_train.synthesis.drafts import Replies, request_key
from motab_train.synthesis.soft_targets import END, Rows


@dataclass(frozen=True)
class Model:
    """A model on its engine, as all trajectories share it."""

    role: str
    backend: Backend
    chat: ChatModel
    splitter: StepSplitter
    temperature: float
    top_p: float
    writes_ahead: bool = False  # several windows in a turn, where the engines sleep between turns
    target_k: int = 0  # how many of its likeliest tokens it gives as soft targets

    @classmethod
    def of(cls, role: str, backend: Backend, chat: ChatModel, recipe: Recipe) -> "Model":
        settings = recipe.student if role == "student" else recipe.teacher
        synthesis = recipe.synthesis
        splitter = StepSplitter(chat, synthesis.step_delimiter, synthesis.max_step_tokens)
        return cls(role, backend, chat, splitter, settings.temperature, settings.top_p)

    def steps(self, ids: Sequence[int], final: bool) -> list[Step]:
        edges = pairwise([0, *self.splitter.split(ids, final)])
        return [Step(tuple(ids[a:b]), self.chat.decode(ids[a:b])) for a, b in edges]


class ModelClient:
    def __init__(
        self,
        model: Model,
        prompt: Prompt,
        seed: str,
        tokens: Counter[str],
        replies: Replies | None = None,
        attempt: Attempt | None = None,
    ) -> None:
        """`tokens` counts the trajectory's work. `replies` are its drafts, and gain each reply.

        `attempt` is an answer that the model has written already, and does not write again.
        """
        self._attempt = attempt
        self._attempt_read = -1  # where the last request that it answered began
        self.model = model
        self.prompt = prompt
        self._replies = {} if replies is None else replies
        self._seeds = random.Random(f"{seed}/{model.role}")
        self._tokens = tokens
        self._new_targets: list[Rows] = []

    def take_targets(self) -> list[Rows]:
        """The soft targets of each reply since the last call."""
        taken, self._new_targets = self._new_targets, []
        return taken

    def count(self, what: str, amount: int) -> None:
        self._tokens[f"{self.model.role}_{what}"] += amount

    async def generate(
        self,
        response: Sequence[int],
        max_tokens: int,
        stop_text: str | None = None,
        temperature: float | None = None,
    ) -> tuple[list[int], int | None]:
        """New tokens after `response`, and the token that ended the turn if one did."""
        written = self._from_attempt(response, max_tokens)
        if written:
            return written
        model = self.model
        ids = [*self.prompt.ids, *response]
        sampling = Sampling(
            max_tokens=max_tokens,
            temperature=model.temperature if temperature is None else temperature,
            top_p=model.top_p,
            seed=self._seeds.getrandbits(31),
            stop_ids=model.chat.stop_ids,
            stop_text=stop_text,
            target_k=model.target_k,
        )
        key = request_key(model.role, ids, sampling)
        result = self._replies.get(key) or await model.backend.generate(ids, sampling)
        if not result.ids:
            raise RunError(f"The {model.role} was asked to write and returned nothing.")
        self._replies[key] = result
        self._count_request(len(ids), result.prefilled, len(result.ids))
        ended = result.ids[-1] in model.chat.stop_ids
        if model.target_k:
            tokens = [*result.ids[:-1], END] if ended else result.ids
            self._new_targets.append(Rows.of(tokens, result.targets))
        return (result.ids[:-1], result.ids[-1]) if ended else (result.ids, None)

    def _from_attempt(
        self, response: Sequence[int], max_tokens: int
    ) -> tuple[list[int], int | None] | None:
        """None once the response has left the attempt, or if a method asks for a second answer."""
        attempt, start = self._attempt, len(response)
        if attempt is None or start <= self._attempt_read:
            return None
        ids = attempt.token_ids[start : start + max_tokens]
        end = attempt.end if len(ids) < max_tokens else None
        if attempt.token_ids[:start] != list(response) or not (ids or end is not None):
            return None
        self._attempt_read = start
        return ids, end

    async def score(
        self,
        response: Sequence[int],
        steps: Sequence[Step],
        readings: Sequence[Sequence[int]],
        top_k: int,
        end: int | None = None,
    ) -> list[ScoredStep]:
        """Scores `steps`, which are `readings` in this model's own tokens, after `response`.

        With `end`, the last step's soft targets include that of the end of turn.
        """
        if not steps:
            return []
        ending = [[end]] if end is not None and self.model.target_k else []
        scores = await self._score(response, [*readings, *ending], top_k)
        targets: list[Rows | None] = [None] * len(steps)
        if self.model.target_k:
            tokens = [token for reading in readings for token in reading]
            if ending:
                tokens.append(END)
            rows = Rows.of(tokens, scores.targets)
            starts = accumulate(map(len, readings[:-1]), initial=0)
            targets = [rows[start:stop] for start, stop in pairwise([*starts, len(tokens)])]
        return [
            ScoredStep(
                step.ids,
                step.text,
                step.author,
                step.teacher_ids,
                value=math.exp(scores.logprobs[index]),
                entropy=scores.entropies[index],
                targets=targets[index],
            )
            for index, step in enumerate(steps)
        ]

    async def targets(self, response: Sequence[int], ids: Sequence[int]) -> Rows:
        """The soft targets of `ids`, after `response`."""
        scores = await self._score(response, [ids], top_k=1)
        return Rows.of(ids, scores.targets)

    async def _score(
        self, response: Sequence[int], readings: Sequence[Sequence[int]], top_k: int
    ) -> Scores:
        model = self.model
        ids = [*self.prompt.ids, *response]
        offsets = list(accumulate(map(len, readings), initial=len(ids)))
        ids += [token for reading in readings for token in reading]
        scores = await model.backend.score(ids, offsets, top_k, model.target_k)
        self._count_request(len(ids) - 1, scores.prefilled, 0)
        self.count("scored", len(ids) - offsets[0])
        if not len(scores.logprobs) == len(scores.entropies) == len(readings):
            raise RunError(f"The {model.role} did not give a score for each step.")
        if not all(map(math.isfinite, scores.logprobs + scores.entropies)):
            raise RunError(
                f"The {model.role} gave a score that is not finite. Check its weights and "
                "the dtype."
            )
        return scores

    def _count_request(self, prompt: int, prefilled: int, generated: int) -> None:
        self.count("prompt", prompt)
        self.count("prefill", prefilled)
        self.count("generated", generated)
