"""A vLLM engine in this process, which batches the requests of many coroutines.

`BaseEngine` turns `generate` and `score` into vLLM's requests, here and in `server.py`. `Engine`
runs those requests, and can sleep and take new weights. The scoring itself is in `worker.py`.
"""

import asyncio
import copy
import dataclasses
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Literal, NamedTuple, TypedDict

import torch
from vllm import EngineArgs, LLMEngine, RequestOutput, SamplingParams
from vllm.sampling_params import RequestOutputKind

from motab_kernels import MAX_TOP_K
from motab_train.config.recipe import merged
from motab_train.engines import worker
from motab_train.engines.backend import (
    CACHE_BLOCK,
    EngineSpec,
    Generation,
    Sampling,
    Scores,
    TopTokens,
)
from motab_train.engines.environment import resume_garbage_collection
from motab_train.engines.families import family_arguments
from motab_train.errors import RunError, UserError, nearest
from motab_train.utils import machine

if TYPE_CHECKING:
    from vllm.config import VllmConfig
    from vllm.v1.kv_cache_interface import KVCacheConfig

# A reply crosses this many passes of the event loop before its coroutine asks again. Waiting
# for them keeps the follow-up in the very next batch.
_LOOP_PASSES = 6


class TokenPrompt(TypedDict):
    type: Literal["token"]
    prompt_token_ids: list[int]


class Finished(NamedTuple):
    output: RequestOutput
    result: worker.Result | None  # what the worker kept, for a request with extra arguments


class BaseEngine(ABC):
    """A `Backend` on vLLM. A subclass runs each request, in `submit`."""

    capacity: int | None = None
    scoring_backend: str

    def __init__(self, spec: EngineSpec, vocabulary_size: int) -> None:
        self.spec = spec
        self.context = spec.context
        self.vocabulary_size = vocabulary_size
        self._keys = map(str, itertools.count())

    @abstractmethod
    async def submit(self, key: str, prompt: TokenPrompt, params: SamplingParams) -> Finished: ...

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        target_k = sampling.target_k
        check_range("target_k", target_k, 0, MAX_TOP_K)
        key = next(self._keys)
        wanted = worker.TargetArguments(key=key, target_k=target_k)
        output, result = await self._request(
            key,
            ids,
            max_tokens=sampling.max_tokens,
            temperature=sampling.temperature,
            top_p=sampling.top_p,
            seed=sampling.seed,
            stop_token_ids=list(sampling.stop_ids),
            stop=sampling.stop_text,
            detokenize=sampling.stop_text is not None,
            extra_args={worker.TARGETS: wanted} if target_k else None,
        )
        written = list(output.outputs[0].token_ids)
        prefilled = len(ids) - output.num_cached_tokens
        if not target_k:
            return Generation(written, prefilled)

        size = len(written) * target_k * worker.TOP_ENTRY_BYTES
        if result is None or len(result["top_ids"]) < size:
            raise RunError("vLLM wrote tokens without their targets. Is it the pinned version?")
        targets = TopTokens(result["top_ids"][:size], result["top_logprobs"][:size], prefilled)
        return Generation(written, prefilled, targets)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        scores, _ = await self._score(ids, offsets, top_k, target_k, prompt_logprobs=None)
        return scores

    async def score_both_ways(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int
    ) -> tuple[Scores, list[dict[int, float]]]:
        """The fused scores, and vLLM's own rows for `ids[1:-1]`, from one forward pass."""
        scores, output = await self._score(ids, offsets, top_k, target_k, prompt_logprobs=top_k)
        return scores, _prompt_rows(output)

    async def prompt_logprobs(self, ids: Sequence[int]) -> list[dict[int, float]]:
        """vLLM's own rows for `ids[1:]`, which bypass the fused scorer."""
        output, _ = await self._request(next(self._keys), ids, prompt_logprobs=0)
        return _prompt_rows(output)

    async def _score(
        self,
        ids: Sequence[int],
        offsets: Sequence[int],
        top_k: int,
        target_k: int,
        prompt_logprobs: int | None,
    ) -> tuple[Scores, RequestOutput]:
        check_range("top_k", top_k, 1, MAX_TOP_K)
        check_range("target_k", target_k, 0, MAX_TOP_K)
        rising = all(start < end for start, end in itertools.pairwise([0, *offsets]))
        if not rising or len(offsets) < 2 or offsets[-1] != len(ids):
            raise ValueError("Steps must follow a prompt, hold a token each and end with the ids.")
        self._check_ids(ids[-1:])

        key = next(self._keys)
        prompt = ids[:-1]  # the last token is predicted, and predicts nothing that is scored
        wanted = worker.ScoreArguments(
            key=key, last_token=ids[-1], offsets=list(offsets), top_k=top_k, target_k=target_k
        )
        output, result = await self._request(
            key, prompt, extra_args={worker.SCORE: wanted}, prompt_logprobs=prompt_logprobs
        )
        if result is None:
            raise RunError("vLLM skipped rows that had to be scored. Is it the pinned version?")

        prefilled = len(prompt) - output.num_cached_tokens
        targets = None
        if target_k:
            targets = TopTokens(result["top_ids"], result["top_logprobs"], prefilled)
        return Scores(result["logprobs"], result["entropies"], prefilled, targets), output

    async def _request(self, key: str, ids: Sequence[int], **options: object) -> Finished:
        defaults = {"max_tokens": 1, "temperature": 0.0, "detokenize": False}
        params = SamplingParams(
            **(defaults | options), ignore_eos=True, output_kind=RequestOutputKind.FINAL_ONLY
        )
        self._check_ids(ids)
        prompt = TokenPrompt(type="token", prompt_token_ids=list(ids))
        finished = await self.submit(key, prompt, params)
        reason = finished.output.outputs[0].finish_reason
        if reason not in ("stop", "length"):
            raise RunError(f"vLLM ended a request with the reason '{reason}'.")
        return finished

    def _check_ids(self, ids: Sequence[int]) -> None:
        """vLLM lets through an id that only the tokenizer has, and then fails in the worker."""
        for token in (min(ids), max(ids)):
            check_range("A token id", token, 0, self.vocabulary_size - 1)


class Engine(BaseEngine):
    """vLLM's synchronous engine, stepped by a task for as long as it has requests."""

    def __init__(self, spec: EngineSpec) -> None:
        arguments = engine_arguments(spec, prepare_device(), in_rank="RANK" in os.environ)
        self.llm = LLMEngine.from_engine_args(arguments)
        super().__init__(spec, self.llm.model_config.get_vocab_size())
        resume_garbage_collection()
        backends = self.llm.collective_rpc("install_scorer", args=(spec.scoring_backend,))
        self.scoring_backend = backends[0]
        scheduler = self.llm.engine_core.engine_core.scheduler
        worker.limit_cache_hits(scheduler.kv_cache_manager)
        self.capacity = _cache_capacity(self.llm.vllm_config, scheduler.kv_cache_config)
        self.before_step: Callable[[], Awaitable[bool]] | None = None  # True if it had to wait
        self._waiting: dict[str, asyncio.Future[Finished]] = {}
        self._with_results: set[str] = set()  # requests for which the worker keeps a result
        self._abandoned: list[str] = []  # those of them that were cancelled
        self._stepping: asyncio.Task[None] | None = None

    def sleep(self, level: int) -> None:
        """Level 1 moves the weights to the host; level 2 discards them."""
        if not self.llm.is_sleeping():
            self.llm.sleep(level)

    def wake(self, part: str | None = None) -> None:
        """`part` is "weights" or "kv_cache". Without one, both wake."""
        self.llm.wake_up([part] if part else None)

    def set_awake(self, awake: bool) -> None:
        """This sleep keeps the weights, and loses the cache."""
        if not awake:
            self.sleep(level=1)
        elif self.llm.is_sleeping():
            self.wake()

    def load_weights(self, weights: Iterator[tuple[str, torch.Tensor]]) -> None:
        self.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})

    def reset_prefix_cache(self) -> None:
        if not self.llm.reset_prefix_cache():
            raise RunError("vLLM kept its prefix cache, which holds the old weights' results.")

    def on_worker_death(self, callback: Callable[[], None]) -> None:
        """An idle engine would otherwise notice a dead worker only at its next request."""
        self.llm.engine_core.engine_core.model_executor.register_failure_callback(callback)

    async def submit(self, key: str, prompt: TokenPrompt, params: SamplingParams) -> Finished:
        if self.llm.is_sleeping():  # vLLM would hold the request for ever
            raise RunError(
                "A sleeping engine got a request outside its turn. To keep both engines awake, "
                "set synthesis.sleep_between_turns=false."
            )
        self.llm.add_request(key, prompt, params)
        if params.extra_args:
            self._with_results.add(key)
        reply: asyncio.Future[Finished] = asyncio.get_running_loop().create_future()
        self._waiting[key] = reply
        if self._stepping is None or self._stepping.done():
            self._stepping = asyncio.create_task(self._step_while_busy())
        try:
            return await reply
        except asyncio.CancelledError:
            self.llm.abort_request([key])
            if key in self._with_results:
                self._abandoned.append(key)
            raise
        finally:
            del self._waiting[key]
            self._with_results.discard(key)

    async def _step_while_busy(self) -> None:
        try:
            while True:
                for _ in range(_LOOP_PASSES):
                    await asyncio.sleep(0)
                if not self.llm.has_unfinished_requests():
                    return
                if self.before_step and await self.before_step():
                    continue
                self._deliver([output for output in self.llm.step() if output.finished])
        except Exception as error:
            for reply in self._waiting.values():
                if not reply.done():
                    reply.set_exception(error)

    def _deliver(self, outputs: list[RequestOutput]) -> None:
        keys = [output.request_id for output in outputs if output.request_id in self._with_results]
        abandoned, self._abandoned = self._abandoned, []
        results = self._take_results(keys + abandoned)
        for output in outputs:
            reply = self._waiting[output.request_id]
            if not reply.done():
                reply.set_result(Finished(output, results.get(output.request_id)))

    def _take_results(self, keys: list[str]) -> dict[str, worker.Result | None]:
        if not keys:
            return {}
        by_worker = self.llm.collective_rpc("take_results", args=(keys,))
        return dict(zip(keys, by_worker[0], strict=True))


def engine_arguments(spec: EngineSpec, cuda: bool, in_rank: bool) -> EngineArgs:
    """`in_rank` is for an engine that shares its process with a rank of the trainer."""
    if in_rank:
        executor = "external_launcher"
    elif spec.tensor_parallel_size > 1:
        executor = "mp"
    else:
        executor = "uni"
    ours: dict[str, object] = dict(
        model=spec.model,
        dtype=spec.dtype,
        trust_remote_code=spec.trust_remote_code,
        max_model_len=spec.context,
        kv_cache_memory_bytes=spec.kv_cache_bytes,
        max_num_seqs=min(spec.max_sequences, spec.prefill_chunk),
        max_num_batched_tokens=spec.prefill_chunk,
        tensor_parallel_size=spec.tensor_parallel_size,
        distributed_executor_backend=executor,
        enable_prefix_caching=True,
        # By default a sliding-window model keeps its prompts' ends only, and we go back further.
        prefix_cache_retention_interval=None,
        enable_chunked_prefill=True,
        async_scheduling=False,  # as on CPU: a score is fetched between two steps
        generation_config="vllm",  # a model's own sampling defaults must not apply unasked
        worker_extension_cls="motab_train.engines.worker.WorkerExtension",
        disable_log_stats=True,
    )
    if cuda:
        ours |= machine.ENGINE_ARGUMENTS
        if not spec.arguments.keys() & {"attention_backend", "attention_config"}:
            ours |= machine.attention_arguments()
    else:
        ours |= {"enforce_eager": True, "block_size": CACHE_BLOCK}

    check_argument_names(spec.arguments)
    users = dict(spec.arguments)
    hf_overrides = users.pop("hf_overrides", None)  # which come back spelt out in full
    ours |= family_arguments(spec.model, cuda, spec.trust_remote_code, hf_overrides)
    return EngineArgs(**copy.deepcopy(merged(ours, users)))


def check_argument_names(names: Iterable[str]) -> None:
    known = [field.name for field in dataclasses.fields(EngineArgs)]
    for name in names:
        if name not in known:
            raise UserError(f"engine_args: vLLM has no argument '{name}'. {nearest(name, known)}")


def check_range(name: str, value: int, low: int, high: int) -> None:
    """Inside a worker, a bad number would end every request of the batch."""
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")


def prepare_device() -> bool:
    """Returns whether it is a GPU."""
    if torch.cuda.is_available():
        return True
    # Even in eager mode vLLM compiles a few helpers, for half a minute.
    torch._dynamo.config.disable = True
    os.environ["TORCH_COMPILE_DISABLE"] = "1"  # for vLLM's own processes
    dispatcher = import_module("vllm.triton_utils.dispatcher")
    vars(dispatcher)["vars"] = _attributes
    return False


def _attributes(value: object) -> Mapping[str, object]:
    """`vars` for vLLM's search of every module for Triton kernels, when a CPU engine starts.

    The search would fail on llvmlite's library, whose `__dict__` is a function. numba imports
    that, and n-gram speculation imports numba.
    """
    attributes = vars(value)
    return attributes if isinstance(attributes, Mapping) else {}


def _prompt_rows(output: RequestOutput) -> list[dict[int, float]]:
    rows = output.prompt_logprobs[1:]
    return [{token: entry.logprob for token, entry in row.items()} for row in rows]


def _cache_capacity(vllm_config: "VllmConfig", kv_cache_config: "KVCacheConfig") -> int:
    """In tokens."""
    from vllm.v1.core.kv_cache_utils import get_max_concurrency_for_kv_cache_config

    sequences = get_max_concurrency_for_kv_cache_config(vllm_config, kv_cache_config)
    return int(sequences * vllm_config.model_config.max_model_len)
