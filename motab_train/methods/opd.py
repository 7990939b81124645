"""On-policy distillation: the student's rollouts, with the teacher's top tokens as targets.

Its own loss is the paper's baseline, a reverse KL that is renormalised over those tokens. A
divergence in `loss.kind` takes its place, and has one more outcome for all the other tokens.
"""

from motab_train.config.settings import Recipe
from motab_train.methods.protocols import Method, Sample, Task, Workload


def _loss(recipe: Recipe) -> str:
    return "renormalised_reverse_kl" if recipe.loss.kind == "cross_entropy" else recipe.loss.kind


async def write(task: Task) -> Sample:
    rollout = await task.student.write(max_tokens=task.recipe.opd.max_rollout_tokens)
    # Scoring gives the soft targets. A server may allow no more likely tokens than those need.
    top_k = task.recipe.opd.top_k if task.recipe.loss.kind == "cross_entropy" else None
    scored = await task.teacher.score(rollout, top_k=top_k)
    return Sample(scored.steps, scored.end)


METHOD = Method(
    write,
    needs_same_tokens=True,
    batch_questions=lambda recipe: recipe.opd.rollout_questions,
    top_k=lambda recipe: recipe.opd.top_k,
    reads=["opd"],
    options={},
    loss=_loss,
    workload=lambda recipe: Workload(
        teacher_share=0,
        few_turns=True,
        student_scores=False,
        max_tokens=recipe.opd.max_rollout_tokens,
    ),
)
