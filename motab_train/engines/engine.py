"""A vLLM engine in this process, batching the requests of many coroutines."""

import asyncio
import copy
import dataclasses
import itertools
import os
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any

import torch
from vllm import EngineArgs, LLMEngine, SamplingParams
from vllm.sampling_params import RequestOutputKind

from motab_kernels import MAX_TOP_K
from motab_train.config.recipe import merged
from motab_train.engines import worker
from motab_train.engines.backend import EngineSpec, Generation, Sampling, Scores, TopTokens
from motab_train.engines.environment import resume_garbage_collection
from motab_train.engines.families import family_arguments
from motab_train.engines.worker import TARGETS
from motab_train.errors import RunError, UserError, nearest
from motab_train.utils import machine


class Requests:
    """A subclass runs each request, in `_run`."""

    scoring_backend: str

    def __init__(self, spec: EngineSpec, vocabulary: int) -> None:
        self.spec, self.context, self._vocabulary = spec, spec.context, vocabulary
        self._keys = map(str, itertools.count())

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        key, k = next(self._keys), sampling.target_k
        check_range("target_k", k, 0, MAX_TOP_K)
        output, top = await self._request(
            key,
            ids,
            max_tokens=sampling.max_tokens,
            temperature=sampling.temperature,
            top_p=sampling.top_p,
            seed=sampling.seed,
            stop_token_ids=list(sampling.stop_ids),
            stop=sampling.stop_text,
            detokenize=sampling.stop_text is not None,
            extra_args={TARGETS: {"key": key, "k": k}} if k else None,
        )
        new, prefilled = list(output.outputs[0].token_ids), len(ids) - output.num_cached_tokens
        if not k:
            return Generation(new, prefilled)
        size = len(new) * k * 4
        if top is None or len(top[0]) < size:
            raise RunError("vLLM wrote tokens without their targets. Is it the pinned version?")
        return Generation(new, prefilled, TopTokens(top[0][:size], top[1][:size], prefilled))

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        scores, _ = await self._scores(ids, offsets, top_k, target_k)
        return scores

    async def top_tokens(self, ids: Sequence[int], start: int, top_k: int) -> TopTokens:
        (top_ids, logprobs), prefilled, _ = await self._order(ids, [start, len(ids)], top_k, True)
        return TopTokens(top_ids, logprobs, prefilled)

    async def public_logprobs(self, ids: Sequence[int]) -> list[dict[int, float]]:
        """vLLM's own prompt log-probabilities for `ids[1:]`, which bypass the fused scorer."""
        output, _ = await self._request(next(self._keys), ids, prompt_logprobs=0)
        return _public_rows(output)

    async def score_both_ways(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> tuple[Scores, list[dict[int, float]]]:
        """The fused scores, and vLLM's own rows for `ids[1:-1]`, from one forward pass."""
        scores, output = await self._scores(ids, offsets, top_k, target_k, prompt_logprobs=top_k)
        return scores, _public_rows(output)

    async def _scores(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int, **options: Any
    ) -> tuple[Scores, Any]:
        check_range("top_k", top_k, 1, MAX_TOP_K)
        check_range("target_k", target_k, 0, MAX_TOP_K)
        found, prefilled, output = await self._order(ids, offsets, top_k, False, target_k, options)
        targets = TopTokens(found[2], found[3], prefilled) if target_k else None
        return Scores(found[0], found[1], prefilled, targets), output

    async def _order(
        self,
        ids: Sequence[int],
        offsets: Sequence[int],
        top_k: int,
        tops: bool,
        target_k: int = 0,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, int, Any]:
        rising = all(a < b for a, b in itertools.pairwise([0, *offsets]))
        if not rising or len(offsets) < 2 or offsets[-1] != len(ids):
            raise ValueError("Steps must follow a prompt, hold a token each and end with the ids.")
        self._check_ids(ids[-1:])
        key = next(self._keys)
        order = worker.order(key, ids[-1], list(offsets), top_k, tops, target_k)
        output, found = await self._request(key, ids[:-1], extra_args=order, **options or {})
        if found is None:
            raise RunError("vLLM skipped rows that had to be scored. Is it the pinned version?")
        return found, len(ids) - 1 - output.num_cached_tokens, output

    async def _request(self, key: str, ids: Sequence[int], **options: Any) -> tuple[Any, Any]:
        defaults = {"max_tokens": 1, "temperature": 0.0, "detokenize": False}
        params = SamplingParams(
            **(defaults | options), ignore_eos=True, output_kind=RequestOutputKind.FINAL_ONLY
        )
        self._check_ids(ids)
        prompt = {"type": "token", "prompt_token_ids": list(ids)}
        output, found = await self._run(key, prompt, params)
        if (reason := output.outputs[0].finish_reason) not in ("stop", "length"):
            raise RunError(f"vLLM ended a request with the reason '{reason}'.")
        return output, found

    def _check_ids(self, ids: Sequence[int]) -> None:
        """vLLM lets through an id that only the tokenizer has, and then fails in the worker."""
        for token in (min(ids), max(ids)):
            check_range("A token id", token, 0, self._vocabulary - 1)

    async def _run(self, key: str, prompt: Any, params: SamplingParams) -> tuple[Any, Any]:
        """vLLM's output and, if `params` has extra arguments, what the worker kept under `key`."""
        raise NotImplementedError


def check_range(name: str, value: int, low: int, high: int) -> None:
    """Inside a worker, a bad number would end every request of the batch."""
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")


def _public_rows(output: Any) -> list[dict[int, float]]:
    rows = output.prompt_logprobs[1:]
    return [{token: entry.logprob for token, entry in row.items()} for row in rows]


# A reply crosses this many turns of the event loop before its coroutine asks again. Waiting
# for them keeps the follow-up in the very next batch.
_TURNS = 6


def check_argument_names(names: Iterable[str]) -> None:
    known = [field.name for field in dataclasses.fields(EngineArgs)]
    for name in set(names).difference(known):
        raise UserError(f"engine_args: vLLM has no argument '{name}'. {nearest(name, known)}")


def engine_arguments(spec: EngineSpec, cuda: bool, in_rank: bool) -> EngineArgs:
    executor = "mp" if spec.tensor_parallel_size > 1 else "uni"
    ours = dict(
        model=spec.model,
        dtype=spec.dtype,
        trust_remote_code=spec.trust_remote_code,
        max_model_len=spec.context,
        kv_cache_memory_bytes=spec.kv_cache_bytes,
        max_num_seqs=min(spec.max_sequences, spec.prefill_chunk),
        max_num_batched_tokens=spec.prefill_chunk,
        tensor_parallel_size=spec.tensor_parallel_size,
        distributed_executor_backend="external_launcher" if in_rank else executor,
        enable_prefix_caching=True,
        # By default a sliding-window model keeps its prompts' ends only, and we go back further.
        prefix_cache_retention_interval=None,
        enable_chunked_prefill=True,
        async_scheduling=False,  # as on CPU: a score is fetched between two steps
        generation_config="vllm",  # a model's own sampling defaults must not apply unasked
        worker_extension_cls="motab_train.engines.worker.WorkerExtension",
        disable_log_stats=True,
    )
    ours |= machine.ENGINE_ARGUMENTS if cuda else {"enforce_eager": True, "block_size": 32}
    if cuda and not spec.arguments.keys() & {"attention_backend", "attention_config"}:
        ours |= machine.attention_arguments()
    check_argument_names(spec.arguments)
    own = dict(spec.arguments)
    overrides = own.pop("hf_overrides", None)  # which come back spelt out in full
    ours |= family_arguments(spec.model, cuda, spec.trust_remote_code, overrides)
    return EngineArgs(**copy.deepcopy(merged(ours, own)))


def prepare_device() -> bool:
    """Returns whether it is a GPU."""
    cuda = torch.cuda.is_available()
    if not cuda:  # even in eager mode vLLM compiles a few helpers, for half a minute
        torch._dynamo.config.disable = True
        os.environ["TORCH_COMPILE_DISABLE"] = "1"  # for vLLM's own processes
        vars(import_module("vllm.triton_utils.dispatcher"))["vars"] = _attributes
    return cuda


def _attributes(value: object) -> Mapping[str, Any]:
    """`vars` for vLLM's search of every module for Triton kernels, when a CPU engine starts.

    The search would fail on llvmlite's library, whose `__dict__` is a function. numba imports
    that, and n-gram speculation imports numba.
    """
    return found if isinstance(found := vars(value), Mapping) else {}


class Engine(Requests):
    """Implements `Backend`."""

    def __init__(self, spec: EngineSpec) -> None:
        arguments = engine_arguments(spec, prepare_device(), "RANK" in os.environ)
        self.llm = LLMEngine.from_engine_args(arguments)
        super().__init__(spec, self.llm.model_config.get_vocab_size())
        resume_garbage_collection()
        self.scoring_backend = self._call("install_scorer", spec.scoring_backend)
        scheduler = self.llm.engine_core.engine_core.scheduler
        worker.limit_cache_hits(scheduler.kv_cache_manager)
        self.capacity: int | None = _cached_tokens(self.llm.vllm_config, scheduler.kv_cache_config)
        self.before_step: Callable[[], Awaitable[bool]] | None = None  # True if it had to wait
        self._waiting: dict[str, asyncio.Future[tuple[Any, Any]]] = {}
        self._kept: set[str] = set()  # requests for which the worker keeps a result
        self._abandoned: list[str] = []  # those of them that were cancelled
        self._stepping: asyncio.Task[None] | None = None

    def sleep(self, level: int) -> None:
        """Level 1 moves the weights to the host; level 2 discards them."""
        if not self.llm.is_sleeping():
            self.llm.sleep(level)

    def set_awake(self, awake: bool) -> None:
        """Keeps the weights, and loses the cache."""
        if not awake:
            self.sleep(level=1)
        elif self.llm.is_sleeping():
            self.wake()

    def on_worker_death(self, callback: Callable[[], None]) -> None:
        """An idle engine would otherwise notice a dead worker only at its next request."""
        self.llm.engine_core.engine_core.model_executor.register_failure_callback(callback)

    def wake(self, part: str | None = None) -> None:
        self.llm.wake_up([part] if part else None)

    def load_weights(self, weights: Iterator[tuple[str, torch.Tensor]]) -> None:
        self.llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})

    def reset_prefix_cache(self) -> None:
        if not self.llm.reset_prefix_cache():
            raise RunError("vLLM kept its prefix cache, which holds the old weights' results.")

    def _call(self, method: str, *args: Any) -> Any:
        return self.llm.collective_rpc(method, args=args)[0]

    async def _run(self, key: str, prompt: Any, params: SamplingParams) -> tuple[Any, Any]:
        if self.llm.is_sleeping():  # vLLM would hold the request for ever
            raise RunError(
                "A sleeping engine got a request. Ask through Fleet.turns, or keep both engines "
                "awake with synthesis.sleep_between_turns=false."
            )
        self.llm.add_request(key, prompt, params)
        if params.extra_args:
            self._kept.add(key)
        self._waiting[key] = reply = asyncio.get_running_loop().create_future()
        if self._stepping is None or self._stepping.done():
            self._stepping = asyncio.create_task(self._step_while_busy())
        try:
            return await reply
        except asyncio.CancelledError:
            self.llm.abort_request([key])
            if key in self._kept:
                self._abandoned.append(key)
            raise
        finally:
            del self._waiting[key]
            self._kept.discard(key)

    async def _step_while_busy(self) -> None:
        try:
            while True:
                for _ in range(_TURNS):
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

    def _deliver(self, outputs: list[Any]) -> None:
        keys = [output.request_id for output in outputs if output.request_id in self._kept]
        keys, self._abandoned = keys + self._abandoned, []
        found = dict(zip(keys, self._call("take_scores", keys), strict=True)) if keys else {}
        for output in outputs:
            if not (reply := self._waiting[output.request_id]).done():
                reply.set_result((output, found.get(output.request_id)))


def _cached_tokens(vllm_config: Any, kv_cache_config: Any) -> int:
    from vllm.v1.core.kv_cache_utils import get_max_concurrency_for_kv_cache_config

    sequences = get_max_concurrency_for_kv_cache_config(vllm_config, kv_cache_config)
    return int(sequences * vllm_config.model_config.max_model_len)
