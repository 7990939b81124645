"""A loss of your own: reverse KL where the teacher is sure, and forward KL where it is not.

motab-train --recipe toy loss.kind=examples/loss.py:by_confidence
"""

from torch import Tensor


def by_confidence(student: Tensor, teacher: Tensor, cross_entropy: Tensor) -> Tensor:
    """Returns a term for each token, of which the trainer takes the mean.

    `student` and `teacher` are log-probabilities of shape `[tokens, loss.top_k + 1]`: the teacher's
    likeliest tokens, and last all the others together. `cross_entropy` is `[tokens]`.
    """
    forward = (teacher.exp() * (teacher - student)).sum(-1)
    reverse = (student.exp() * (student - teacher)).sum(-1)
    confidence = teacher[:, :-1].amax(-1).exp()
    return confidence * reverse + (1 - confidence) * forward
