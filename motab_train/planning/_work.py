"""What a recipe's method declares, as plain data that can be sent to every rank."""

from dataclasses import asdict, dataclass
from typing import Self

from motab_train.config.settings import Recipe
from motab_train.methods import find_method
from motab_train.methods._workload import Workload


@dataclass(frozen=True)
class Work(Workload):
    monitors: bool = False
    target_k: int = 0  # the size of a token's soft target

    @classmethod
    def of(cls, recipe: Recipe) -> Self:
        method = find_method(recipe.method)
        sizes = {"cross_entropy": 0, "renormalised_reverse_kl": method.top_k(recipe)}
        target_k = sizes.get(method.loss(recipe), recipe.loss.top_k)
        return cls(**asdict(method.workload(recipe)), monitors=method.monitors, target_k=target_k)


STUDENT_ALONE = Work(teacher_share=0, student_scores=False)
