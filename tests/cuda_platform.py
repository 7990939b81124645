"""Has vLLM build its config for GPUs that are not there, from the arguments that we would pass.

usage: python -m cuda_platform FOLDER, which gets the models' configs and `results.json`
"""

import copy
import json
import os
import sys
import traceback
import types
from pathlib import Path
from unittest import mock

from motab_train.config.recipe import load_recipe, recipe_names
from motab_train.engines.environment import defer_garbage_collection, set_rank_environment
from motab_train.planning import Machine, make_plan
from motab_train.planning.models import KNOWN

CAPABILITIES = [(8, 0), (9, 0), (10, 0)]
RECIPES = [name for name in recipe_names() if load_recipe(name).student.model in KNOWN]


def pretend_to_have_gpus():
    """Returns the platform's class, whose `capability` and `count` can be changed."""
    from motab_train.engines.families import do_without_torchvision

    do_without_torchvision()
    import torch
    from vllm.platforms import current_platform

    for name in ("_C_stable_libtorch", *(f"vllm_flash_attn._vllm_fa{n}_C" for n in (2, 3))):
        sys.modules[f"vllm.{name}"] = types.ModuleType(name)  # compiled for CUDA only
    for kind in ("fp8", "block_fp8"):  # asked of CUDA's compiled operations, on import
        setattr(torch.ops._C, f"cutlass_scaled_mm_supports_{kind}", lambda _: False)
    from vllm.platforms.cuda import CudaPlatformBase
    from vllm.platforms.interface import DeviceCapability

    class Gpus(CudaPlatformBase):
        capability, count = CAPABILITIES[0], 8
        get_device_capability = classmethod(lambda cls, *_, **__: DeviceCapability(*cls.capability))
        get_device_name = classmethod(lambda *_, **__: "NVIDIA stand-in")
        get_device_total_memory = classmethod(lambda *_, **__: 80 * 2**30)
        device_count = classmethod(lambda cls: cls.count)
        is_cumem_allocator_available = classmethod(lambda _: True)

    current_platform.__class__ = Gpus
    return Gpus


def config_folder(folder, name):
    from transformers import AutoConfig
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

    architecture = MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[KNOWN[name]["model_type"]]
    known = copy.deepcopy(KNOWN[name])
    if known.get("quantization_config", {}).get("quant_method") == "awq":
        known["quantization_config"]["zero_point"] = True  # which planning does not need
    config = AutoConfig.for_model(**known, architectures=[architecture], dtype="bfloat16")
    config.save_pretrained(folder / name)
    return str(folder / name)


def specs(folder, name, gpus):
    import msgspec

    from motab_train.run.engines import student_spec
    from motab_train.run.teachers import teacher_spec

    recipe = load_recipe(name)
    plan = make_plan(recipe, Machine(gpus, 1, (22 if gpus == 1 else 79) * 2**30, True))
    setup = types.SimpleNamespace(recipe=recipe, plan=plan)
    student = config_folder(folder, recipe.student.model)
    yield "student", msgspec.structs.replace(student_spec(setup), model=student)
    if plan.teacher_kv_bytes:
        spec = teacher_spec(setup.recipe, setup.plan, config_folder(folder, recipe.teacher_model))
        yield "teacher", spec
        yield "served", spec


def outcome(spec, role, capability):
    """What vLLM makes of the arguments, or why it refuses them."""
    from motab_train.engines.engine import engine_arguments
    from motab_train.engines.server import served_arguments

    present = {"is_available": lambda: True, "get_device_capability": lambda: capability}
    try:
        with mock.patch.multiple("torch.cuda", **present):
            if role == "served":
                arguments = served_arguments(spec, "name", cuda=True)
            else:
                arguments = engine_arguments(spec, cuda=True, in_rank=role == "student")
        with mock.patch.dict(os.environ, RANK="0", WORLD_SIZE="1"):
            config = arguments.create_engine_config()
    except Exception as error:
        traceback.print_exc()
        return {"error": f"{type(error).__name__}: {error}"}
    return {
        "worker": config.parallel_config.worker_cls,
        "as_planned": (config.model_config.max_model_len, config.parallel_config.world_size)
        == (spec.context, spec.tensor_parallel_size),
        "sleeps": config.model_config.enable_sleep_mode,
        "caches_prefixes": config.cache_config.enable_prefix_caching,
        "graphs": bool(config.compilation_config.cudagraph_mode),
        "asynchronous": config.scheduler_config.async_scheduling,
        "other_runner": config.use_v2_model_runner,
        "fused_all_reduce": config.compilation_config.pass_config.fuse_allreduce_rms,
    }


def main(folder):
    set_rank_environment()
    defer_garbage_collection()
    import msgspec

    import motab_train.engines.server  # noqa: F401
    from motab_train.utils import machine

    gpus, results = pretend_to_have_gpus(), {}
    for name in RECIPES:
        gpus.count = 1 if name == "one_gpu" else 8
        for role, spec in specs(folder, name, gpus.count):
            for gpus.capability in CAPABILITIES:
                results.setdefault(name, []).append([role, outcome(spec, role, gpus.capability)])

    gpus.capability, gpus.count = (9, 0), 8
    spec = dict(specs(folder, "qwen3_4b_limo", 8))["teacher"]
    renamed = copy.deepcopy(machine.ENGINE_ARGUMENTS)
    renamed["compilation_config"]["pass_config"] = {"enable_fi_allreduce_fusion": False}
    with mock.patch.object(machine, "ENGINE_ARGUMENTS", renamed):
        results["a renamed pass"] = outcome(spec, "teacher", (9, 0))
    with mock.patch.object(machine, "attention_arguments", lambda: {"attention_backend": "TRITON"}):
        results["an unknown backend"] = outcome(spec, "teacher", (9, 0))
    uneven = msgspec.structs.replace(spec, tensor_parallel_size=3)
    results["an uneven split"] = outcome(uneven, "teacher", (9, 0))
    (folder / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
