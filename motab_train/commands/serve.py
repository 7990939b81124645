"""`motab-train serve`: vLLM's own server for a recipe's teacher, with the fused scorer inside."""

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

from motab_train.config.settings import Recipe
from motab_train.engines.backend import EngineSpec
from motab_train.engines.connection import is_loopback
from motab_train.engines.environment import (
    defer_garbage_collection,
    hide_cuda_media_packages,
    require_vllm,
    set_rank_environment,
    teacher_environment,
)
from motab_train.errors import UserError
from motab_train.planning import Machine, make_plan
from motab_train.planning.models import model_shape
from motab_train.run.resources import this_machine
from motab_train.run.sources import located
from motab_train.utils.hub import model_folder

log = logging.getLogger(__name__)


def served_spec(written: Recipe) -> EngineSpec:
    """Sizes the server's engine for this machine.

    A plan always has a student. So the server is planned as a teacher with GPUs of its own, on a
    machine that has one more GPU for the student.
    """
    import torch

    from motab_train.run.teachers import teacher_spec  # it imports torch too

    recipe = located(written.taught_by(None), teacher=True, questions=False)
    gpus = recipe.teacher.tensor_parallel_size or _dividing(recipe, torch.cuda.device_count() or 1)
    teacher = recipe.teacher.model_copy(update={"url": None, "gpus": gpus})
    here = this_machine(gpus)
    machine = Machine(gpus + 1, 1, here.memory, here.cuda, here.host_memory)
    plan = make_plan(recipe.model_copy(update={"teacher": teacher}), machine, training=False)
    if not plan.fits:
        raise UserError("\n".join(plan.problems))
    return teacher_spec(recipe, plan, str(model_folder(recipe.teacher_model)))


def _dividing(recipe: Recipe, gpus: int) -> int:
    """As many of the GPUs as the teacher's heads can be split over."""
    shape = model_shape(recipe.teacher_model, "teacher.model", recipe.teacher.engine_args)
    used = max(count for count in range(1, gpus + 1) if shape.splits_over(count))
    if used < gpus:
        log.info("The teacher's heads do not split over %d GPUs, so it uses %d.", gpus, used)
    return used


def serve(spec: EngineSpec, name: str, host: str, port: int) -> None:
    """Returns after SIGINT or SIGTERM."""
    check_host(host)
    key = os.environ.pop("VLLM_API_KEY", "").strip()  # our check takes the place of vLLM's
    with _bind(host, port) as listener, suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the server takes over
        require_vllm()
        set_rank_environment()
        # Nothing else here would notice a tensor-parallel worker that hangs.
        os.environ.setdefault("VLLM_EXECUTE_MODEL_TIMEOUT_SECONDS", "600")
        os.environ.update(teacher_environment(os.environ, None, "served"))
        # vLLM spawns its engine and workers, and each first runs what the main module's spec names.
        sys.modules["__main__"].__spec__ = __spec__
        defer_garbage_collection()
        from motab_train.engines.server import run

        asyncio.run(run(spec, name, listener, key))


def check_host(host: str) -> None:
    """Only loopback is served without a key."""
    if is_loopback(host) or os.environ.get("VLLM_API_KEY", "").strip():
        return
    raise UserError(
        f"With --host '{host}' and no key, anyone who can reach this machine could use the server. "
        "Set VLLM_API_KEY here and for each run, or leave out --host to listen on 127.0.0.1."
    )


def _bind(host: str, port: int) -> socket.socket:
    """Before the model loads, so that a wrong address costs no wait."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except (OSError, OverflowError) as error:
        listener.close()
        raise UserError(
            f"Cannot listen on {host}, port {port} ({error}). Choose another --host or --port."
        ) from None
    return listener


def _end_with(parent: int) -> None:
    """An engine that outlived a killed server would keep the GPUs from the next one."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


if __name__ == "__mp_main__":  # in each process that vLLM spawns; see `serve`
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    hide_cuda_media_packages()
    if os.environ.get("TORCH_COMPILE_DISABLE"):  # set on CPU
        from motab_train.engines.families import do_without_torchvision

        do_without_torchvision()
