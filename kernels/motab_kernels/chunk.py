"""Scoring one chunk of rows, which may begin and end in the middle of a step."""

import torch

from motab_kernels import torch_backend
from motab_kernels.backends import resolve_backend

MAX_TOP_K = 128


def empty_top(logits: torch.Tensor, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The ids and log-probabilities that `score_chunk` fills."""
    shape = (len(logits), k)
    return logits.new_empty(shape, dtype=torch.int32), logits.new_empty(shape, dtype=torch.float32)


@torch.no_grad()
def score_chunk(
    logits: torch.Tensor,
    targets: torch.Tensor,
    step_ids: torch.Tensor,
    opens: torch.Tensor,
    sums: torch.Tensor,
    entropies: torch.Tensor,
    top_k: int = 20,
    backend: str = "auto",
    top: tuple[torch.Tensor, torch.Tensor] | None = None,
) -> torch.Tensor:
    """Fold a chunk into `sums` and `entropies`, and return its targets' log-probabilities.

    Args:
        logits: `[rows, vocabulary]`, float32, bfloat16 or float16, with any strides.
        targets: int64 `[rows]`, the token that each row predicts.
        step_ids: int64 `[rows]`, each row's index into `sums` and `entropies`, in any order.
        opens: bool `[rows]`, true on the first row of a step.
        sums: float64 `[steps]`. Each row's log-probability is added to its step, in place.
        entropies: float32 `[steps]`. Each opening row writes its renormalised top-k entropy.
        top_k: from 1 to `MAX_TOP_K`. A smaller vocabulary is used whole.
        backend: see `resolve_backend`.
        top: int32 and float32 `[rows, k]`, with k up to `MAX_TOP_K`. They receive each row's k
            likeliest ids, and their log-probabilities over the whole vocabulary, in falling order.
            A row with fewer than k possible tokens is padded with id 0 at -inf.

    Returns:
        float32 `[rows]`. A row with NaN, +inf or nothing but -inf gives NaN in every output.

    Only shapes, dtypes and devices are checked, so the Triton path never waits for the GPU.
    There, a target or step id out of range makes the row's result NaN; torch raises instead.
    """
    check_logits(logits)
    if isinstance(top_k, bool) or not isinstance(top_k, int) or not 1 <= top_k <= MAX_TOP_K:
        raise ValueError(f"top_k must be an integer from 1 to {MAX_TOP_K}, not {top_k!r}")
    rows, steps = len(logits), sums.numel()
    _check_vector("targets", targets, torch.int64, rows, logits.device)
    _check_vector("step_ids", step_ids, torch.int64, rows, logits.device)
    _check_vector("opens", opens, torch.bool, rows, logits.device)
    _check_vector("sums", sums, torch.float64, steps, logits.device)
    _check_vector("entropies", entropies, torch.float32, steps, logits.device)
    if not (sums.is_contiguous() and entropies.is_contiguous()):
        raise ValueError("sums and entropies are written in place, so they must be contiguous")
    if top:
        _check_top(*top, logits)

    arguments = (logits, targets, step_ids, opens, sums, entropies, top_k, top)
    if resolve_backend(backend, logits.device) == "torch":
        return torch_backend.score_rows(*arguments)

    # Imported late: Triton is optional on CPU, and it reads TRITON_INTERPRET on import.
    from motab_kernels import triton_backend

    return triton_backend.score_rows(*arguments)


def check_logits(logits: torch.Tensor) -> None:
    if logits.ndim != 2 or logits.shape[1] == 0:
        raise ValueError(f"logits must have shape [rows, vocabulary], not {list(logits.shape)}")
    if logits.dtype not in (torch.float32, torch.bfloat16, torch.float16):
        raise ValueError(f"logits must be float32, bfloat16 or float16, not {logits.dtype}")


def _check_top(ids: torch.Tensor, logprobs: torch.Tensor, logits: torch.Tensor) -> None:
    k = ids.shape[-1]

    def fits(part: torch.Tensor, dtype: torch.dtype) -> bool:
        expected = (dtype, (len(logits), k), logits.device)
        return (part.dtype, part.shape, part.device) == expected and part.is_contiguous()

    if not (1 <= k <= MAX_TOP_K and fits(ids, torch.int32) and fits(logprobs, torch.float32)):
        raise ValueError(
            f"top must be contiguous int32 and float32 of shape [{len(logits)}, k] on "
            f"{logits.device}, with k from 1 to {MAX_TOP_K}"
        )


def _check_vector(
    name: str, vector: torch.Tensor, dtype: torch.dtype, length: int, device: torch.device
) -> None:
    if vector.dtype != dtype or vector.shape != (length,) or vector.device != device:
        raise ValueError(
            f"{name} must be {dtype} of shape [{length}] on {device}, "
            f"not {vector.dtype} of shape {list(vector.shape)} on {vector.device}"
        )
