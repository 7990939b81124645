"""The fused scorer inside a vLLM worker, where `collective_rpc` reaches it on every rank."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from motab_kernels import resolve_backend, score_chunk
from motab_train.planning.memory import SCORED_LOGITS

# Soft targets are read there. Then the ids that the tokenizer lacks are hidden from the sampler: an
# output layer is padded to a round size, and its spare rows spell nothing.


TARGETS = "motab_targets"


def extra_argument(request: Any, name: str) -> dict[str, Any] | None:
    """A server's clients can set extra arguments too (`vllm_xargs`), but never to a mapping."""
    extra = request.sampling_params.extra_args
    return value if extra and isinstance(value := extra.get(name), dict) else None


def empty_top(logits: torch.Tensor, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    shape = (len(logits), k)
    return logits.new_empty(shape, dtype=torch.int32), logits.new_empty(shape, dtype=torch.float32)


def _spare_ids(model_config: Any) -> list[int]:
    from vllm.tokenizers import cached_tokenizer_from_config

    tokenizer = cached_tokenizer_from_config(model_config)
    if tokenizer is None:  # skip_tokenizer_init
        return []
    return sorted(set(range(model_config.get_vocab_size())) - set(tokenizer.get_vocab().values()))


class Decoding:
    def __init__(self, runner: Any, backend: str) -> None:
        self.runner, self.backend = runner, backend
        self.spare = torch.tensor(_spare_ids(runner.model_config), device=runner.device).long()
        self.targets: dict[str, tuple[bytearray, bytearray]] = {}
        self.stock: Callable[..., Any] = runner._sample
        runner._sample = self

    def __call__(self, logits: torch.Tensor, speculation: Any) -> Any:
        read = [(self._top(logits, k, jobs), jobs) for k, jobs in self._jobs(speculation).items()]
        if len(self.spare):
            logits.index_fill_(1, self.spare, -torch.inf)
        sampled = self.stock(logits, speculation)
        for top, jobs in read:  # only now, so that a GPU is waited for where vLLM waits anyway
            self._keep(top, jobs)
        return sampled

    def take(self, key: str) -> tuple[bytes, bytes] | None:
        """A request's ids and log-probabilities. Rows of rejected drafts may follow its own."""
        found = self.targets.pop(key, None)
        return found and (bytes(found[0]), bytes(found[1]))

    def _jobs(self, speculation: Any) -> dict[int, list[tuple[str, int, range]]]:
        """For each k: a request's key, the tokens that it has written, and its rows of logits."""
        runner, row = self.runner, 0
        jobs: dict[int, list[tuple[str, int, range]]] = {}
        for index, request_id in enumerate(runner.input_batch.req_ids):
            first = row
            row += 1 + (speculation.num_draft_tokens[index] if speculation else 0)
            request = runner.requests[request_id]
            wanted = extra_argument(request, TARGETS)
            if wanted and not runner.discard_request_mask.np[index]:  # its prefill is complete
                job = wanted["key"], len(request.output_token_ids), range(first, row)
                jobs.setdefault(wanted["k"], []).append(job)
        return jobs

    def _top(
        self, logits: torch.Tensor, k: int, jobs: list[tuple[str, int, range]]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        rows = [row for _, _, span in jobs for row in span]
        if len(rows) < len(logits):
            logits = logits[torch.tensor(rows).to(logits.device, non_blocking=True)]
        top, zeros = empty_top(logits, k), logits.new_zeros(len(rows), dtype=torch.int64)
        # The rows form one step that never opens, and its value is not used.
        unused = zeros[:1].double(), zeros[:1].float()
        score_chunk(logits, zeros, zeros, zeros.bool(), *unused, k, self.backend, top)
        return top

    def _keep(self, top: tuple[torch.Tensor, ...], jobs: list[tuple[str, int, range]]) -> None:
        """Writes by position, so the rows of rejected drafts are replaced at the next step."""
        parts = [part.cpu().numpy().tobytes() for part in top]
        width, start = 4 * top[0].shape[1], 0
        for key, written, rows in jobs:
            if not written:
                self.targets[key] = bytearray(), bytearray()
            end = start + len(rows) * width
            for kept, part in zip(self.targets.get(key, ()), parts, strict=False):
                if len(kept) >= written * width:  # after a gap it stays short, which is noticed
                    kept[written * width :] = part[start:end]
            start = end


# A scoring request is an ordinary one-token request whose `extra_args` say which rows to score.
# After each forward pass the runner hands its hidden states to `_get_prompt_logprobs_dict`; we
# stand in front of that method, and turn the wanted rows into per-step sums a slab at a time.
# Row i predicts token i + 1, so the request leaves its last token out of the prompt.


ORDER = "motab_order"


def order(
    key: str, last: int, offsets: list[int], top_k: int, tops: bool, target_k: int = 0
) -> dict[str, Any]:
    wanted = {"key": key, "last": last, "offsets": offsets, "top_k": top_k, "tops": tops}
    return {ORDER: wanted | {"target_k": target_k}}


def _order_of(request: Any) -> dict[str, Any] | None:
    return extra_argument(request, ORDER)


class _Shortened:
    def __init__(self, request: Any, num_tokens: int) -> None:
        self._request, self.num_tokens = request, num_tokens

    def __getattr__(self, name: str) -> Any:
        return getattr(self._request, name)


def limit_cache_hits(kv_cache_manager: Any) -> None:
    """Stops the prefix cache from covering a row that must be scored.

    A cached row has no hidden state. vLLM looks up all but a request's last token, so we show it
    a request that ends at the first row needed. Siblings still share everything before that.
    """
    look_up = kv_cache_manager.get_computed_blocks

    def get_computed_blocks(request: Any) -> Any:
        wanted = _order_of(request)
        return look_up(_Shortened(request, wanted["offsets"][0]) if wanted else request)

    kv_cache_manager.get_computed_blocks = get_computed_blocks


@dataclass
class _Job:
    """One request's progress. Tokens are counted from the first scored one."""

    first_row: int
    targets: np.ndarray
    steps: np.ndarray
    opens: np.ndarray
    top_k: int
    tops: bool
    target_k: int
    sums: np.ndarray
    entropies: np.ndarray
    top_ids: list[bytes] = field(default_factory=list)
    top_logprobs: list[bytes] = field(default_factory=list)
    done: int = 0

    @property
    def kind(self) -> tuple[int, bool, int]:
        """Jobs of one kind can share a slab."""
        return self.top_k, self.tops, self.target_k

    @classmethod
    def start(cls, wanted: dict[str, Any], prompt: list[int]) -> "_Job":
        offsets = np.asarray(wanted["offsets"])
        lengths = np.diff(offsets)
        opens = np.zeros(lengths.sum(), dtype=bool)
        opens[offsets[:-1] - offsets[0]] = True
        return cls(
            first_row=int(offsets[0]) - 1,
            targets=np.array([*prompt[offsets[0] :], wanted["last"]], dtype=np.int64),
            steps=np.repeat(np.arange(len(lengths)), lengths),
            opens=opens,
            top_k=wanted["top_k"],
            tops=wanted["tops"],
            target_k=wanted["target_k"],
            sums=np.zeros(len(lengths)),
            entropies=np.full(len(lengths), np.nan),
        )


@dataclass(frozen=True)
class _Piece:
    job: _Job
    tokens: slice
    rows: np.ndarray  # in this pass's hidden states


class Scorer:
    def __init__(self, runner: Any, backend: str) -> None:
        self.runner = runner
        self.backend = resolve_backend(backend, runner.device)
        self.slab_rows = max(1, SCORED_LOGITS // runner.model_config.get_vocab_size())
        self.jobs: dict[str, _Job] = {}
        self.stock: Callable[..., Any] = runner._get_prompt_logprobs_dict
        runner._get_prompt_logprobs_dict = self

    def __call__(self, hidden: torch.Tensor, scheduled: dict[str, int]) -> Any:
        slab: list[_Piece] = []
        rows = 0
        for piece in self._pieces(scheduled):
            if slab and (
                rows + len(piece.rows) > self.slab_rows or piece.job.kind != slab[0].job.kind
            ):
                self._score(hidden, slab)
                slab, rows = [], 0
            slab.append(piece)
            rows += len(piece.rows)
        if slab:
            self._score(hidden, slab)
        return self.stock(hidden, scheduled)

    def _pieces(self, scheduled: dict[str, int]) -> Iterator[_Piece]:
        runner = self.runner
        for request_id, count in scheduled.items():
            request = runner.requests[request_id]
            if not (wanted := _order_of(request)):
                continue
            if wanted["key"] not in self.jobs:
                self.jobs[wanted["key"]] = _Job.start(wanted, request.prompt_token_ids)
            job = self.jobs[wanted["key"]]
            start = request.num_computed_tokens - job.first_row
            if start > job.done:
                continue  # rows were skipped: the job stays incomplete, and `take` says so
            # A preempted request computes some rows twice; `done` counts each once.
            stop = min(start + count, len(job.targets))
            base = int(runner.query_start_loc.np[runner.input_batch.req_id_to_index[request_id]])
            for low in range(job.done, stop, self.slab_rows):
                job.done = min(low + self.slab_rows, stop)
                yield _Piece(job, slice(low, job.done), np.arange(low, job.done) + base - start)

    def _score(self, hidden: torch.Tensor, slab: list[_Piece]) -> None:
        def joined(arrays: list[np.ndarray]) -> torch.Tensor:
            return torch.from_numpy(np.concatenate(arrays)).to(hidden.device)

        logits = self.runner.model.compute_logits(hidden[joined([p.rows for p in slab])])
        if logits is None:  # a tensor-parallel rank to which logits are not gathered
            return
        if slab[0].job.tops:
            values, ids = logits.topk(min(slab[0].job.top_k, logits.shape[1]))
            self._keep_top(slab, ids.int(), values.float().log_softmax(-1))
            return
        steps = [piece.job.steps[piece.tokens] for piece in slab]
        edges = np.cumsum([0, *(s[-1] - s[0] + 1 for s in steps)])
        sums = logits.new_zeros(int(edges[-1]), dtype=torch.float64)
        entropies = logits.new_zeros(int(edges[-1]), dtype=torch.float32)
        top = empty_top(logits, slab[0].job.target_k) if slab[0].job.target_k else None
        score_chunk(
            logits,
            joined([piece.job.targets[piece.tokens] for piece in slab]),
            joined([s - s[0] + edge for s, edge in zip(steps, edges, strict=False)]),
            joined([piece.job.opens[piece.tokens] for piece in slab]),
            sums,
            entropies,
            top_k=slab[0].job.top_k,
            backend=self.backend,
            top=top,
        )
        if top:
            self._keep_top(slab, *top)
        host_sums, host_entropies = sums.cpu().numpy(), entropies.cpu().numpy()
        for piece, s, low, high in zip(slab, steps, edges, edges[1:], strict=False):
            piece.job.sums[s[0] : s[-1] + 1] += host_sums[low:high]
            opened = s[piece.job.opens[piece.tokens]]
            piece.job.entropies[opened] = host_entropies[opened - s[0] + low]

    def _keep_top(self, slab: list[_Piece], ids: torch.Tensor, logprobs: torch.Tensor) -> None:
        host_ids, host_logprobs, row = ids.cpu().numpy(), logprobs.cpu().numpy(), 0
        for piece in slab:
            rows = slice(row, row := row + len(piece.rows))
            piece.job.top_ids.append(host_ids[rows].tobytes())
            piece.job.top_logprobs.append(host_logprobs[rows].tobytes())

    def take(self, key: str) -> tuple[Any, ...] | None:
        """A finished request's result, or None if any of its rows went unscored.

        The means and entropies come first, then the top ids and log-probabilities, each pair only
        if it was ordered.
        """
        job = self.jobs.pop(key, None)
        if job is None or job.done < len(job.targets):
            return None
        top = b"".join(job.top_ids), b"".join(job.top_logprobs)
        if job.tops:
            return top
        steps = (job.sums / np.bincount(job.steps)).tolist(), job.entropies.tolist()
        return steps + top if job.target_k else steps


class WorkerExtension:
    model_runner: Any

    def install_scorer(self, backend: str) -> str:
        if self.model_runner.device.type == "cpu":
            _rewind_by_reseeding(self.model_runner)
            _sort_only_values()
        self.motab_scorer = Scorer(self.model_runner, backend)
        self._motab_decoding = Decoding(self.model_runner, self.motab_scorer.backend)
        return self.motab_scorer.backend

    def take_scores(self, keys: list[str]) -> list[tuple[Any, ...] | None]:
        return [self.motab_scorer.take(key) or self._motab_decoding.take(key) for key in keys]


def _top_p(logits: torch.Tensor, k: torch.Tensor | None, p: torch.Tensor | None) -> torch.Tensor:
    """As vLLM's on CPU, except that tokens which tie with the last one kept are kept too."""
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

    if p is None or k is not None:
        return apply_top_k_top_p_pytorch(logits, k, p, allow_cpu_sync=True)
    rising = torch.from_numpy(np.sort(logits.float().numpy()))
    dropped = (rising.softmax(-1).cumsum(-1)[:, :-1] <= 1 - p[:, None]).sum(-1, keepdim=True)
    return logits.masked_fill_(logits < rising.gather(1, dropped), -torch.inf)


def _sort_only_values() -> None:
    """On CPU, vLLM's top-p sorts the vocabulary with its indices, which can outlast the model."""
    from vllm.v1.sample.ops import topk_topp_sampler

    topk_topp_sampler.apply_top_k_top_p = _top_p


def _rewind_by_reseeding(runner: Any) -> None:
    """Lets a seeded request be prefilled in chunks on CPU.

    vLLM samples after every chunk, discards the token, and rewinds the request's generator with
    `set_offset`, which a CPU generator refuses. We reseed it instead, and hide it meanwhile.
    """
    stock = runner._bookkeeping_sync

    def bookkeeping(*args: Any, **kwargs: Any) -> Any:
        batch = runner.input_batch
        generators, batch.generators = batch.generators, {}
        for row in runner.discard_request_mask.np[: batch.num_reqs].nonzero()[0].tolist():
            if row in generators:
                request = runner.requests[batch.req_ids[row]]
                written = len(request.output_token_ids)  # above 0 only after a preemption
                generators[row].manual_seed(request.sampling_params.seed + 1_000_003 * written)
        try:
            return stock(*args, **kwargs)
        finally:
            batch.generators = generators

    runner._bookkeeping_sync = bookkeeping
