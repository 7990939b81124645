"""`loss`."""

from pydantic import Field, field_validator

from motab_train.config.sections.section import Section
from motab_train.errors import nearest

KINDS = ("cross_entropy", "forward_kl", "reverse_kl", "jsd")


class LossSettings(Section):
    """What a trained token is compared with: itself, or the teacher's distribution."""

    kind: str = "cross_entropy"
    """`cross_entropy`, `forward_kl`, `reverse_kl`, `jsd`, or your own as `FILE.py:NAME`."""
    top_k: int = Field(20, ge=1, le=128)
    """A divergence is over this many of the teacher's likeliest tokens, and one for the rest."""
    beta: float = Field(0.5, gt=0, lt=1)
    """The teacher's share of the mixture in `jsd`."""
    cross_entropy_weight: float = Field(0, ge=0, le=1)
    """The share of each token's term that is cross-entropy."""

    @field_validator("kind")
    @classmethod
    def _check_kind(cls, kind: str) -> str:
        if kind not in KINDS and ":" not in kind:
            hint = nearest(kind, KINDS)
            raise ValueError(f"must be one of {', '.join(KINDS)}, or FILE.py:NAME. {hint}")
        return kind
