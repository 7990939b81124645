"""Step values and entropies from logits, without a float32 copy of the logits."""

from motab_kernels.backends import resolve_backend
from motab_kernels.chunk import MAX_TOP_K, empty_top, score_chunk
from motab_kernels.steps import score_steps

__all__ = ["MAX_TOP_K", "empty_top", "resolve_backend", "score_chunk", "score_steps"]
