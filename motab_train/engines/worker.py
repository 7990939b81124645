"""What we add to vLLM's worker, where `collective_rpc` reaches it on every tensor-parallel rank."""

from typing import Any

import numpy as np
import torch

from motab_train.engines._decoding import Decoding
from motab_train.engines.scorer import Scorer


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
