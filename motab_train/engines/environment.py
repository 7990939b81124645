"""What must be set before torch or vLLM is imported, in a rank and in a teacher's process."""

import gc
import os
import re
import sys
import sysconfig
from collections.abc import Mapping
from importlib.metadata import version
from importlib.util import find_spec

from motab_train.errors import UserError

_REQUIRED = {
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    # GPUs default to a newer runner than CPUs do. The scorer lives in this one.
    "VLLM_USE_V2_MODEL_RUNNER": "0",
    "VLLM_WORKER_MULTIPROC_METHOD": "spawn",
    # FlashInfer's kernels compile at first use, and its sampler cannot seed single requests.
    "VLLM_ALLREDUCE_USE_FLASHINFER": "0",
    "VLLM_USE_FLASHINFER_SAMPLER": "0",
}
_DEFAULTS = {
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "LIGER_KERNEL_IMPL_ROPE": "nvidia-triton",  # on Hopper it would switch kernels by length
    "TOKENIZERS_PARALLELISM": "false",
    # Student and teacher share the cores, so an idle OpenMP thread must soon stop spinning.
    "GOMP_SPINCOUNT": "3000",
}
_LOOPBACK = {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
_LAUNCHER_PREFIXES = (
    "RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "GROUP_", "ROLE_", "MASTER_",
    "TORCHELASTIC_", "ACCELERATE_", "VLLM_DIST_IDENT",
)  # fmt: skip
_EXPANDABLE_SEGMENTS = re.compile(r"(expandable_segments\s*:\s*)true", re.IGNORECASE)
_COLLECTION_THRESHOLDS = gc.get_threshold()


def defer_garbage_collection() -> None:
    """The libraries' imports make millions of lasting objects, and scanning them takes seconds."""
    gc.set_threshold(200_000)


def resume_garbage_collection() -> None:
    """Before the real work, where a forgotten cycle can hold a tensor."""
    gc.set_threshold(*_COLLECTION_THRESHOLDS)


def hide_cuda_media_packages() -> None:
    """vllm-cpu installs CUDA builds of these, which fail on import. Text models need none."""
    if "+cpu" not in version("torch"):
        return
    for name in ("torchvision", "torchaudio", "torchcodec"):
        if name not in sys.modules and find_spec(name) and "+cpu" not in version(name):
            sys.modules[name] = None  # type: ignore[assignment]


def require_vllm() -> None:
    if find_spec("vllm") is None:
        raise UserError("vLLM is not installed. Install motab-train with its [gpu] or [cpu] extra.")


def set_rank_environment() -> None:
    """For a process that will hold an engine or a trainer."""
    hide_cuda_media_packages()
    os.environ.update(_REQUIRED)
    # DeepSpeed builds its offloaded Adam with ninja, which is off the path in an inactive venv.
    scripts = sysconfig.get_path("scripts")
    if scripts not in os.get_exec_path():
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), scripts])
    os.environ.pop("VLLM_CPU_KVCACHE_SPACE", None)  # it would override the planned size
    one_node = os.environ.get("WORLD_SIZE") == os.environ.get("LOCAL_WORLD_SIZE")
    defaults = dict(_DEFAULTS)
    if one_node or os.environ.get("MASTER_ADDR") in ("127.0.0.1", "localhost"):
        defaults |= _LOOPBACK
    for name, value in defaults.items():
        os.environ.setdefault(name, value)


def teacher_environment(
    parent: Mapping[str, str], gpus: range | None, name: str, ranks: int = 1
) -> dict[str, str]:
    """A rank's environment less the launcher's variables, showing only the teacher's GPUs.

    `ranks` wait while it works, so on CPU it gets their threads.
    """
    inherited = {
        variable: value
        for variable, value in parent.items()
        if not variable.startswith(_LAUNCHER_PREFIXES)
    }
    child = _DEFAULTS | inherited | _REQUIRED | _LOOPBACK | {"NCCL_SOCKET_IFNAME": "lo"}
    # TeacherProcess has the deadline. vLLM's goes by the clock, so a suspended job would miss it.
    child.setdefault("VLLM_EXECUTE_MODEL_TIMEOUT_SECONDS", str(20 * 24 * 3600))

    # vLLM does not write its compile cache's index atomically, so no two teachers share one.
    default_root = os.path.join(parent.get("XDG_CACHE_HOME", "~/.cache"), "vllm")
    root = os.path.expanduser(parent.get("VLLM_CACHE_ROOT", default_root))
    child["VLLM_CACHE_ROOT"] = os.path.join(root, name)

    # vLLM's custom all-reduce cannot share memory in expandable segments.
    # https://github.com/vllm-project/vllm/issues/42609
    for variable in ("PYTORCH_CUDA_ALLOC_CONF", "PYTORCH_ALLOC_CONF"):
        if variable in child:
            child[variable] = _EXPANDABLE_SEGMENTS.sub(r"\1False", child[variable])

    threads = child.get("OMP_NUM_THREADS", "")
    if gpus is not None:
        visible = parent.get("CUDA_VISIBLE_DEVICES")
        devices = visible.split(",") if visible else [str(gpu) for gpu in range(gpus.stop)]
        child["CUDA_VISIBLE_DEVICES"] = ",".join(devices[gpu].strip() for gpu in gpus)
    elif threads.isdecimal():
        cores = len(os.sched_getaffinity(0))
        child["OMP_NUM_THREADS"] = str(min(int(threads) * ranks, cores))
    return child
