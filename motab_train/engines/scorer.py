"""The fused scorer's place inside a vLLM worker.

A scoring request is an ordinary one-token request whose `extra_args` say which rows to score.
After each forward pass the runner hands its hidden states to `_get_prompt_logprobs_dict`; we
stand in front of that method, and turn the wanted rows into per-step sums a slab at a time.
Row i predicts token i + 1, so the request leaves its last token out of the prompt.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from motab_kernels import resolve_backend, score_chunk
from motab_train.engines._decoding import empty_top, extra_argument
from motab_train.planning.memory import SCORED_LOGITS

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
