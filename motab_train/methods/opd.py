"""On-policy distillation: the student's rollouts, with the teacher's top tokens as targets.

The paper's baseline is `loss.kind: renormalised_reverse_kl`. That loss is blind to the mass
outside those tokens, so it is 0 for a student that is far from its teacher, and is not the default.
"""

from motab_train.config.settings import Recipe
from motab_train.methods.protocols import Method, Sample, Task, Workload


def _top_k(recipe: Recipe) -> int:
    """No more than the loss uses, since a server may refuse more."""
    return recipe.opd.top_k if recipe.loss.kind == "renormalised_reverse_kl" else recipe.loss.top_k


async def write(task: Task) -> Sample:
    rollout = await task.student.write(max_tokens=task.recipe.opd.max_rollout_tokens)
    scored = await task.teacher.score(rollout, top_k=_top_k(task.recipe))  # gives the soft targets
    return Sample(scored.steps, scored.end)


METHOD = Method(
    write,
    needs_same_tokens=True,
    batch_questions=lambda recipe: recipe.opd.rollout_questions,
    top_k=_top_k,
    reads=["opd"],
    options={},
    loss=lambda _: "reverse_kl",
    workload=lambda recipe: Workload(
        teacher_share=0,
        few_turns=True,
        student_scores=False,
        max_tokens=recipe.opd.max_rollout_tokens,
    ),
)
