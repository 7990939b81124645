"""The engine behind `serve`. Unlike `Engine`, it steps in a process of its own."""

import asyncio
import math
from typing import Any

from vllm import SamplingParams
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.engine.async_llm import AsyncLLM

from motab_kernels import MAX_TOP_K
from motab_train.engines import _calls
from motab_train.engines._requests import Requests, check_range
from motab_train.engines.backend import EngineSpec, Generation, Sampling, Scores, TopTokens
from motab_train.engines.engine import _prepare_device, engine_arguments
from motab_train.engines.environment import resume_garbage_collection
from motab_train.engines.scorer import limit_cache_hits


class ScoringScheduler(Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        limit_cache_hits(self.kv_cache_manager)


def served_arguments(spec: EngineSpec, name: str, cuda: bool) -> Any:
    arguments = engine_arguments(spec, cuda, in_rank=False)
    arguments.served_model_name = [name]
    arguments.scheduler_cls = f"{__name__}.{ScoringScheduler.__name__}"
    arguments.enable_sleep_mode = False
    return arguments


class ServedEngine(Requests):
    def __init__(self, spec: EngineSpec, name: str) -> None:
        self.arguments = served_arguments(spec, name, cuda=_prepare_device())
        config = self.arguments.create_engine_config()
        self.llm = AsyncLLM.from_vllm_config(config, disable_log_stats=True)
        super().__init__(spec, self.llm.model_config.get_vocab_size())
        resume_garbage_collection()
        self._wanted: list[str] = []
        self._fetch: asyncio.Task[dict[str, Any]] | None = None

    async def start(self) -> None:
        self.scoring_backend = await self._call("install_scorer", self.spec.scoring_backend)
        await self.llm.get_supported_tasks()  # it is kept, so that no later request waits for it

    async def answer(self, call: _calls.Call) -> Generation | Scores | TopTokens:
        """What is wrong with a call is raised before anything is awaited."""
        check_range("The number of ids", len(call.ids), 1, self.context)
        match call:
            case _calls.Generate(ids, sampling):
                self._check(sampling, room=self.context - len(ids))
                return await self.generate(ids, sampling)
            case _calls.Score(ids, offsets, top_k, target_k):
                return await self.score(ids, offsets, top_k, target_k)
            case _calls.Top(ids, start, top_k):
                check_range("top_k", top_k, 1, MAX_TOP_K)
                return await self.top_tokens(ids, start, top_k)

    async def pulse(self) -> None:
        """Returns once the engine is between two steps."""
        await asyncio.shield(self._take())

    def _check(self, sampling: Sampling, room: int) -> None:
        check_range("The room for new tokens", room, 1, self.context)
        check_range("max_tokens", sampling.max_tokens, 1, 2**31)
        check_range("seed", sampling.seed or 0, 0, 2**63 - 1)
        check_range("The number of stop ids", len(sampling.stop_ids), 0, 1024)
        check_range("The stop text's length", len(sampling.stop_text or ""), 0, 1024)
        for stop in sampling.stop_ids:
            check_range("A stop id", stop, 0, 2**31)
        if not (math.isfinite(sampling.temperature) and 0 < sampling.top_p <= 1):
            raise ValueError("temperature must be finite, and top_p above 0 and at most 1.")

    async def _run(self, key: str, prompt: Any, params: SamplingParams) -> tuple[Any, Any]:
        try:
            *_, output = [output async for output in self.llm.generate(prompt, params, key)]
        finally:  # after a cancellation too, or the worker would keep it for ever
            found = self._take(key) if params.extra_args else None
        return output, (await asyncio.shield(found))[key] if found else None

    def _take(self, *keys: str) -> "asyncio.Task[dict[str, Any]]":
        """The requests that finish in one step share one trip to the worker."""

        async def fetch() -> dict[str, Any]:
            wanted, self._wanted, self._fetch = self._wanted, [], None
            return dict(zip(wanted, await self._call("take_scores", wanted), strict=True))

        self._wanted += keys
        self._fetch = self._fetch or asyncio.create_task(fetch())
        return self._fetch

    async def _call(self, method: str, *args: Any) -> Any:
        return (await self.llm.collective_rpc(method, args=args))[0]
