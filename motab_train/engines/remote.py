"""A teacher behind a URL: `motab-train serve`, or else a stock vLLM server."""

import logging
from collections.abc import Sequence

import msgspec

from motab_train.config.settings import TeacherSettings
from motab_train.engines._calls import ROUTE, Description
from motab_train.engines._connection import Connection, Refusal
from motab_train.engines._fused_client import FusedClient
from motab_train.engines._stock_client import StockClient, served_context
from motab_train.engines.backend import Backend, Generation, Sampling, Scores, TopTokens
from motab_train.errors import RunError, UserError

log = logging.getLogger(__name__)


class RemoteTeacher:
    """Implements `Backend`. Call `connect` first."""

    context: int
    capacity: int | None = None

    def __init__(self, settings: TeacherSettings, model: str) -> None:
        self._name = settings.served_name or model
        self._connection = Connection(settings)
        self._client: Backend = StockClient(self._connection, self._name, None)

    async def connect(
        self, probe: Sequence[int], top_k: int, target_k: int = 0, vocabulary: int | None = None
    ) -> None:
        """Checks that the server has the model and gives what is needed.

        `probe` is `PROBE_TEXT` in the teacher's own tokens. `top_k` is 0 if nothing is scored, and
        `target_k` is 0 without soft targets. No id from `vocabulary` on will be generated.
        """
        connection = self._connection
        try:
            context = await connection.retried(lambda: served_context(connection, self._name))
            if description := await connection.retried(self._description):
                if description.probe != list(probe):
                    raise RunError(f"{connection.url} does not use the tokenizer of teacher.model.")
                self._client = FusedClient(connection, description)
            else:
                self._client = stock = StockClient(connection, self._name, vocabulary)
                await stock.check(context, probe, top_k, target_k)
        except RunError as error:
            raise UserError(f"teacher.url: {error}") from None
        self.context = self._client.context
        if top_k and not description:
            log.warning(
                "%s is a stock server. For every window it reads the whole trajectory again and "
                "returns %d entries a token, which is many times slower than `motab-train serve`.",
                *(connection.url, max(top_k, target_k) + 1),
            )

    async def close(self) -> None:
        if isinstance(self._client, FusedClient):
            await self._client.close()
        await self._connection.close()

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        return await self._client.generate(ids, sampling)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        return await self._client.score(ids, offsets, top_k, target_k)

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        return await self._client.top_tokens(ids, start, top_k)

    async def _description(self) -> Description | None:
        try:
            return msgspec.json.decode(await self._connection.get(ROUTE), type=Description)
        except (Refusal, msgspec.DecodeError):
            return None
