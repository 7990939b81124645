"""What a token with a soft target adds to the loss, built in or from the user's file.

`student` and `teacher` are log-probabilities, `[tokens, top_k + 1]`: the teacher's likeliest
tokens, and last all the others together. `cross_entropy` is the student's, `[tokens]`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from motab_train.errors import UserError
from motab_train.utils import user_code

Divergence = Callable[[Tensor, Tensor, Tensor], Tensor]
# The log-probability, on both sides, of an outcome with no token in it. With -inf, p log(p/q)
# would be NaN instead of 0.
EMPTY = -1e4


def _kl(p: Tensor, q: Tensor) -> Tensor:
    return (p.exp() * (p - q)).sum(-1)


def forward_kl(student: Tensor, teacher: Tensor, cross_entropy: Tensor) -> Tensor:
    return _kl(teacher, student)


def reverse_kl(student: Tensor, teacher: Tensor, cross_entropy: Tensor) -> Tensor:
    return _kl(student, teacher)


def jsd(student: Tensor, teacher: Tensor, cross_entropy: Tensor, beta: float) -> Tensor:
    mixture = torch.logaddexp(teacher + math.log(beta), student + math.log1p(-beta))
    return beta * _kl(teacher, mixture) + (1 - beta) * _kl(student, mixture)


def renormalised_reverse_kl(student: Tensor, teacher: Tensor, cross_entropy: Tensor) -> Tensor:
    return _kl(student[:, :-1].log_softmax(-1), teacher[:, :-1].log_softmax(-1))


def load_loss(name: str, beta: float = 0.5) -> Divergence | None:
    """None for cross-entropy, which needs no targets. A user's function is tried once."""
    built_in: dict[str, Divergence | None] = {
        "cross_entropy": None,
        "forward_kl": forward_kl,
        "reverse_kl": reverse_kl,
        "jsd": partial(jsd, beta=beta),
        "renormalised_reverse_kl": renormalised_reverse_kl,
    }
    if name in built_in:
        return built_in[name]
    divergence = cast(Divergence, user_code.load("loss.kind", name))
    try:
        _try_out(divergence)
    except Exception as error:
        raise UserError(
            f"loss.kind: '{name}' failed on an example ({error!r}). It is given `student` and "
            "`teacher`, both [tokens, top_k + 1], and `cross_entropy`, [tokens], and must return "
            "a finite, differentiable tensor of [tokens]."
        ) from None
    return divergence


@torch.enable_grad()
def _try_out(divergence: Divergence) -> None:
    logits = torch.arange(3 * 21.0, requires_grad=True)
    student = logits.sin().view(3, 21).log_softmax(-1)
    teacher = logits.detach().cos().view(3, 21).log_softmax(-1)
    values = divergence(student, teacher, -student[:, 0])
    if values.shape != (3,):
        raise ValueError(f"it returned the shape {list(values.shape)} for 3 tokens")
    values.sum().backward()
    gradient_is_finite = logits.grad is not None and logits.grad.isfinite().all()
    if not (values.isfinite().all() and gradient_is_finite):
        raise ValueError("its value or its gradient is not finite")
