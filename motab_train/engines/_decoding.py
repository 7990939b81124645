"""Our place before vLLM's sampler, where a worker still has the raw logits of each new token.

Soft targets are read there. Then the ids that the tokenizer lacks are hidden from the sampler: an
output layer is padded to a round size, and its spare rows spell nothing.
"""

from collections.abc import Callable
from typing import Any

import torch

from motab_kernels import score_chunk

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
