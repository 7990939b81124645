"""What we add inside a vLLM worker: the fused scorer, soft targets, and two repairs for CPUs.

A request asks for scores or soft targets in its `extra_args`. Our hooks in the model runner work
them out and keep them under the request's key, until the engine calls `take_results`.
"""

import os
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np
import torch

from motab_kernels import empty_top, resolve_backend, score_chunk
from motab_train.planning.memory import SCORED_LOGITS

if TYPE_CHECKING:
    from vllm import SamplingParams
    from vllm.config import ModelConfig
    from vllm.v1.core.kv_cache_manager import KVCacheManager
    from vllm.v1.outputs import SamplerOutput
    from vllm.v1.request import Request
    from vllm.v1.spec_decode.metadata import SpecDecodeMetadata
    from vllm.v1.worker.gpu_model_runner import GPUModelRunner

SCORE = "motab_order"  # the extra argument that holds `ScoreArguments`
TARGETS = "motab_targets"  # the one that holds `TargetArguments`
TOP_ENTRY_BYTES = 4  # an id is int32, and a log-probability float32


# These cross between vLLM's processes, which pass only plain data.


class ScoreArguments(TypedDict):
    key: str
    last_token: int  # which the request's prompt leaves out
    offsets: list[int]
    top_k: int
    target_k: int


class TargetArguments(TypedDict):
    key: str
    target_k: int


class Result(TypedDict):
    """The fields of `Scores` and `TopTokens`. What was not asked for is empty."""

    logprobs: list[float]
    entropies: list[float]
    top_ids: bytes
    top_logprobs: bytes


class WorkerExtension:
    """vLLM mixes this into its worker, where `collective_rpc` reaches it on every rank."""

    model_runner: "GPUModelRunner"

    def install_scorer(self, backend: str) -> str:
        """Returns the kernel's backend that will run."""
        if self.model_runner.device.type == "cpu":
            _rewind_by_reseeding(self.model_runner)
            _speed_up_top_p()
        self.motab_scorer = _Scorer(self.model_runner, backend)
        self.motab_sampler = _Sampler(self.model_runner, self.motab_scorer.backend)
        return self.motab_scorer.backend

    def end_on_failure(self) -> None:
        """vLLM keeps a worker that has raised, and the others then wait for it without end."""

        def or_exit(step: Callable[..., object]) -> Callable[..., object]:
            def guarded(*args: object, **kwargs: object) -> object:
                try:
                    return step(*args, **kwargs)
                except Exception:
                    traceback.print_exc()
                    os._exit(1)

            return guarded

        for name in ("execute_model", "sample_tokens"):
            setattr(self, name, or_exit(getattr(self, name)))

    def take_results(self, keys: list[str]) -> list[Result | None]:
        return [self.motab_scorer.take(key) or self.motab_sampler.take(key) for key in keys]


def _extra_argument(params: "SamplingParams", name: str) -> object:
    """A server's clients can set extra arguments too (`vllm_xargs`), but never to a mapping."""
    if not params.extra_args:
        return None
    value = params.extra_args.get(name)
    return value if isinstance(value, dict) else None


def _score_arguments(params: "SamplingParams") -> ScoreArguments | None:
    return cast("ScoreArguments | None", _extra_argument(params, SCORE))


def _target_arguments(params: "SamplingParams") -> TargetArguments | None:
    return cast("TargetArguments | None", _extra_argument(params, TARGETS))


# Scoring a prompt.


class _Scoring:
    """One request's progress. Its arrays begin at the first scored token."""

    def __init__(self, wanted: ScoreArguments, prompt: list[int]) -> None:
        offsets = np.asarray(wanted["offsets"])
        lengths = np.diff(offsets)
        self.top_k = wanted["top_k"]
        self.target_k = wanted["target_k"]
        self.first_row = int(offsets[0]) - 1  # row i predicts token i + 1
        self.done = 0  # tokens

        # An entry for each token: its id, its step, and whether it is that step's first.
        self.tokens = np.array([*prompt[offsets[0] :], wanted["last_token"]], dtype=np.int64)
        self.steps = np.repeat(np.arange(len(lengths)), lengths)
        self.opens = np.zeros(lengths.sum(), dtype=bool)
        self.opens[offsets[:-1] - offsets[0]] = True

        self.sums = np.zeros(len(lengths))
        self.entropies = np.full(len(lengths), np.nan)
        self.top_ids: list[bytes] = []
        self.top_logprobs: list[bytes] = []


@dataclass(frozen=True)
class _Piece:
    """A run of one request's tokens, and the rows of this forward pass that predict them."""

    scoring: _Scoring
    span: slice
    rows: np.ndarray

    @property
    def kernel_options(self) -> tuple[int, int]:
        return self.scoring.top_k, self.scoring.target_k

    @property
    def tokens(self) -> np.ndarray:
        return self.scoring.tokens[self.span]

    @property
    def steps(self) -> np.ndarray:
        return self.scoring.steps[self.span]

    @property
    def opens(self) -> np.ndarray:
        return self.scoring.opens[self.span]


class _Scorer:
    """Scores the steps of a prompt, for a request that is otherwise an ordinary one of one token.

    After each forward pass the runner hands its hidden states to `_get_prompt_logprobs_dict`. This
    stands in front of that method, and turns the wanted rows into sums for each step. It makes
    their logits a slab at a time, which bounds the memory.
    """

    def __init__(self, runner: "GPUModelRunner", backend: str) -> None:
        self.backend = resolve_backend(backend, runner.device)
        self.slab_rows = max(1, SCORED_LOGITS // runner.model_config.get_vocab_size())
        self._runner = runner
        self._scorings: dict[str, _Scoring] = {}
        self._vllms_own: Callable[..., object] = runner._get_prompt_logprobs_dict
        runner._get_prompt_logprobs_dict = self

    def __call__(self, hidden: torch.Tensor, scheduled: dict[str, int]) -> object:
        for slab in self._slabs(scheduled):
            self._score(hidden, slab)
        return self._vllms_own(hidden, scheduled)

    def take(self, key: str) -> Result | None:
        """A finished request's result, or None if any of its rows went unscored."""
        scoring = self._scorings.pop(key, None)
        if scoring is None or scoring.done < len(scoring.tokens):
            return None
        means = scoring.sums / np.bincount(scoring.steps)
        return Result(
            logprobs=means.tolist(),
            entropies=scoring.entropies.tolist(),
            top_ids=b"".join(scoring.top_ids),
            top_logprobs=b"".join(scoring.top_logprobs),
        )

    def _slabs(self, scheduled: dict[str, int]) -> Iterator[list[_Piece]]:
        """The pieces, in groups that one call of the kernel can score."""
        slab: list[_Piece] = []
        rows = 0
        for piece in self._pieces(scheduled):
            overflows = rows + len(piece.rows) > self.slab_rows
            if slab and (overflows or piece.kernel_options != slab[0].kernel_options):
                yield slab
                slab, rows = [], 0
            slab.append(piece)
            rows += len(piece.rows)
        if slab:
            yield slab

    def _pieces(self, scheduled: dict[str, int]) -> Iterator[_Piece]:
        """What this forward pass lets us score. `scheduled` has each request's number of rows."""
        runner = self._runner
        for request_id, count in scheduled.items():
            request = runner.requests[request_id]
            wanted = _score_arguments(request.sampling_params)
            if not wanted:
                continue
            if wanted["key"] not in self._scorings:
                self._scorings[wanted["key"]] = _Scoring(wanted, request.prompt_token_ids)
            scoring = self._scorings[wanted["key"]]

            start = request.num_computed_tokens - scoring.first_row
            if start > scoring.done:
                continue  # rows were skipped: it stays incomplete, and `take` says so
            stop = min(start + count, len(scoring.tokens))
            place_in_batch = runner.input_batch.req_id_to_index[request_id]
            token_to_row = int(runner.query_start_loc.np[place_in_batch]) - start
            # A preempted request computes some rows twice; `done` counts each once.
            for low in range(scoring.done, stop, self.slab_rows):
                high = min(low + self.slab_rows, stop)
                scoring.done = high
                yield _Piece(scoring, slice(low, high), np.arange(low, high) + token_to_row)

    def _score(self, hidden: torch.Tensor, slab: list[_Piece]) -> None:
        def joined(arrays: list[np.ndarray]) -> torch.Tensor:
            return torch.from_numpy(np.concatenate(arrays)).to(hidden.device)

        rows = joined([piece.rows for piece in slab])
        logits = self._runner.model.compute_logits(hidden[rows])
        if logits is None:  # a tensor-parallel rank to which logits are not gathered
            return

        # The kernel numbers the steps of the whole slab. A piece's shift takes its own to those.
        shifts = []
        step_count = 0
        for piece in slab:
            first, last = int(piece.steps[0]), int(piece.steps[-1])
            shifts.append(step_count - first)
            step_count += last - first + 1

        top_k, target_k = slab[0].kernel_options
        sums = logits.new_zeros(step_count, dtype=torch.float64)
        entropies = logits.new_zeros(step_count, dtype=torch.float32)
        top = empty_top(logits, target_k) if target_k else None
        score_chunk(
            logits,
            joined([piece.tokens for piece in slab]),
            joined([piece.steps + shift for piece, shift in zip(slab, shifts, strict=True)]),
            joined([piece.opens for piece in slab]),
            sums,
            entropies,
            top_k=top_k,
            backend=self.backend,
            top=top,
        )
        if top:
            self._keep_top(slab, *top)

        host_sums = sums.cpu().numpy()
        host_entropies = entropies.cpu().numpy()
        for piece, shift in zip(slab, shifts, strict=True):
            first, end = piece.steps[0], piece.steps[-1] + 1
            piece.scoring.sums[first:end] += host_sums[first + shift : end + shift]
            opened = piece.steps[piece.opens]
            piece.scoring.entropies[opened] = host_entropies[opened + shift]

    def _keep_top(self, slab: list[_Piece], ids: torch.Tensor, logprobs: torch.Tensor) -> None:
        host_ids = ids.cpu().numpy()
        host_logprobs = logprobs.cpu().numpy()
        start = 0
        for piece in slab:
            end = start + len(piece.rows)
            piece.scoring.top_ids.append(host_ids[start:end].tobytes())
            piece.scoring.top_logprobs.append(host_logprobs[start:end].tobytes())
            start = end


def limit_cache_hits(kv_cache_manager: "KVCacheManager") -> None:
    """Stops the prefix cache from covering a row that must be scored.

    A cached row has no hidden state. vLLM looks up all but a request's last token, so we show it
    a request that ends at the first row needed. Siblings still share everything before that.
    """
    look_up = kv_cache_manager.get_computed_blocks

    def get_computed_blocks(request: "Request") -> object:
        wanted = _score_arguments(request.sampling_params)
        if not wanted:
            return look_up(request)
        return look_up(_ShortenedRequest(request, wanted["offsets"][0]))

    kv_cache_manager.get_computed_blocks = get_computed_blocks


class _ShortenedRequest:
    def __init__(self, request: "Request", num_tokens: int) -> None:
        self._request = request
        self.num_tokens = num_tokens

    def __getattr__(self, name: str) -> object:
        return getattr(self._request, name)


# Soft targets of the tokens that are being written.


@dataclass(frozen=True)
class _Writing:
    """A request that wants soft targets, at one step of the engine."""

    key: str
    written: int  # tokens so far
    rows: range  # in this step's logits: one, and one more for each drafted token


class _Sampler:
    """Stands in front of the runner's sampler, where the logits are still raw.

    It reads the soft targets there, and then hides the ids that the tokenizer lacks: an output
    layer is padded to a round size, and its spare rows spell nothing.
    """

    def __init__(self, runner: "GPUModelRunner", backend: str) -> None:
        self.targets: dict[str, tuple[bytearray, bytearray]] = {}  # ids and log-probabilities
        self._runner = runner
        self._backend = backend
        self._spare_ids = torch.tensor(_spare_ids(runner.model_config), device=runner.device).long()
        self._vllms_own: Callable[..., SamplerOutput] = runner._sample
        runner._sample = self

    def __call__(
        self, logits: torch.Tensor, speculation: "SpecDecodeMetadata | None"
    ) -> "SamplerOutput":
        groups = self._writings_by_k(speculation)
        tops = {k: self._top(logits, k, writings) for k, writings in groups.items()}
        if len(self._spare_ids):
            logits.index_fill_(1, self._spare_ids, -torch.inf)
        sampled = self._vllms_own(logits, speculation)
        # Only now, so that a GPU is waited for where vLLM waits anyway.
        for k, writings in groups.items():
            self._keep(writings, *tops[k])
        return sampled

    def take(self, key: str) -> Result | None:
        """Rows of rejected drafts may follow the request's own."""
        if key not in self.targets:
            return None
        ids, logprobs = self.targets.pop(key)
        return Result(logprobs=[], entropies=[], top_ids=bytes(ids), top_logprobs=bytes(logprobs))

    def _writings_by_k(self, speculation: "SpecDecodeMetadata | None") -> dict[int, list[_Writing]]:
        runner = self._runner
        groups: dict[int, list[_Writing]] = defaultdict(list)
        end = 0
        for index, request_id in enumerate(runner.input_batch.req_ids):
            drafted = speculation.num_draft_tokens[index] if speculation else 0
            start = end
            end = start + 1 + drafted
            request = runner.requests[request_id]
            wanted = _target_arguments(request.sampling_params)
            if wanted and not runner.discard_request_mask.np[index]:  # its prefill is complete
                writing = _Writing(wanted["key"], len(request.output_token_ids), range(start, end))
                groups[wanted["target_k"]].append(writing)
        return groups

    def _top(
        self, logits: torch.Tensor, k: int, writings: list[_Writing]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        rows = [row for writing in writings for row in writing.rows]
        if len(rows) < len(logits):
            logits = logits[torch.tensor(rows).to(logits.device, non_blocking=True)]
        top = empty_top(logits, k)
        # The rows form one step that never opens, and its value is not used.
        zeros = logits.new_zeros(len(rows), dtype=torch.int64)
        score_chunk(
            logits,
            targets=zeros,
            step_ids=zeros,
            opens=zeros.bool(),
            sums=zeros[:1].double(),
            entropies=zeros[:1].float(),
            top_k=k,
            backend=self._backend,
            top=top,
        )
        return top

    def _keep(self, writings: list[_Writing], ids: torch.Tensor, logprobs: torch.Tensor) -> None:
        """Writes by position, so the rows of rejected drafts are replaced at the next step."""
        new_ids = ids.cpu().numpy().tobytes()
        new_logprobs = logprobs.cpu().numpy().tobytes()
        row_bytes = TOP_ENTRY_BYTES * ids.shape[1]
        end = 0
        for writing in writings:
            start = end
            end = start + len(writing.rows) * row_bytes
            if not writing.written:
                self.targets[writing.key] = bytearray(), bytearray()
            if writing.key not in self.targets:
                continue
            kept_ids, kept_logprobs = self.targets[writing.key]
            position = writing.written * row_bytes
            if len(kept_ids) >= position:  # after a gap it stays short, which the engine notices
                kept_ids[position:] = new_ids[start:end]
                kept_logprobs[position:] = new_logprobs[start:end]


def _spare_ids(model_config: "ModelConfig") -> list[int]:
    from vllm.tokenizers import cached_tokenizer_from_config

    tokenizer = cached_tokenizer_from_config(model_config)
    if tokenizer is None:  # skip_tokenizer_init
        return []
    return sorted(set(range(model_config.get_vocab_size())) - set(tokenizer.get_vocab().values()))


# Repairs for CPUs.


def _speed_up_top_p() -> None:
    """On CPU, vLLM's top-p sorts the vocabulary with its indices, which can outlast the model."""
    from vllm.v1.sample.ops import topk_topp_sampler

    topk_topp_sampler.apply_top_k_top_p = _top_p


def _top_p(logits: torch.Tensor, k: torch.Tensor | None, p: torch.Tensor | None) -> torch.Tensor:
    """As vLLM's on CPU, except that tokens which tie with the last one kept are kept too."""
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

    if p is None or k is not None:
        return apply_top_k_top_p_pytorch(logits, k, p, allow_cpu_sync=True)
    rising = torch.from_numpy(np.sort(logits.float().numpy()))
    mass_so_far = rising.softmax(-1).cumsum(-1)[:, :-1]  # the likeliest token always stays
    dropped = (mass_so_far <= 1 - p[:, None]).sum(-1, keepdim=True)
    least_kept = rising.gather(1, dropped)
    return logits.masked_fill_(logits < least_kept, -torch.inf)


def _rewind_by_reseeding(runner: "GPUModelRunner") -> None:
    """Lets a seeded request be prefilled in chunks on CPU.

    vLLM samples after every chunk, discards the token, and rewinds the request's generator with
    `set_offset`, which a CPU generator refuses. We reseed it instead, and hide it meanwhile.
    """
    vllms_own = runner._bookkeeping_sync

    def bookkeeping(*args: object, **kwargs: object) -> object:
        batch = runner.input_batch
        generators, batch.generators = batch.generators, {}
        discarded = runner.discard_request_mask.np[: batch.num_reqs]
        for row in np.flatnonzero(discarded).tolist():
            if row in generators:
                request = runner.requests[batch.req_ids[row]]
                written = len(request.output_token_ids)  # above 0 only after a preemption
                generators[row].manual_seed(request.sampling_params.seed + 1_000_003 * written)
        try:
            return vllms_own(*args, **kwargs)
        finally:
            batch.generators = generators

    runner._bookkeeping_sync = bookkeeping
