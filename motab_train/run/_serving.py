"""`serve`: a recipe's teacher, with this machine's GPUs to itself."""

from motab_train.base._hub import model_folder
from motab_train.config.settings import Recipe
from motab_train.engines.backend import EngineSpec
from motab_train.errors import UserError
from motab_train.planning import Machine, make_plan
from motab_train.run.resources import this_machine
from motab_train.run.sources import located


def served_spec(written: Recipe) -> EngineSpec:
    """It is planned as a teacher on GPUs of its own, beside a student on one that is not there."""
    import torch

    recipe = located(written._taught_by(None), teacher=True, questions=False)
    gpus = recipe.teacher.tensor_parallel_size or torch.cuda.device_count() or 1
    teacher = recipe.teacher.model_copy(update={"url": None, "gpus": gpus})
    here = this_machine(gpus)
    machine = Machine(gpus + 1, 1, here.memory, here.cuda, here.host_memory)
    plan = make_plan(recipe.model_copy(update={"teacher": teacher}), machine, training=False)
    if not plan.fits:
        raise UserError("\n".join(plan.problems))
    return EngineSpec(
        model=str(model_folder(recipe.teacher_model)),
        dtype=plan.dtype,
        context=plan.teacher_context,
        kv_cache_bytes=plan.teacher_kv_bytes,
        prefill_chunk=recipe.synthesis.prefill_chunk,
        tensor_parallel_size=plan.teacher_tp,
        trust_remote_code=recipe.trust_remote_code,
        arguments=teacher.engine_args,
    )
