"""This machine: its memory, disks and GPUs, and what to lower when memory runs out."""

import os
import re
import shutil
import subprocess
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

from motab_train.errors import UserError

# What vLLM is given on a GPU.
ENGINE_ARGUMENTS: dict[str, object] = {
    "enable_sleep_mode": True,
    # With an explicit KV size this is only checked against free memory, of which the other
    # engine and the trainer have already taken their shares.
    "gpu_memory_utilization": 0.02,
    # FlashInfer's tuning and fused all-reduce compile at first use, with whatever nvcc is about.
    "enable_flashinfer_autotune": False,
    "compilation_config": {"pass_config": {"fuse_allreduce_rms": False}},
}

_OUT_OF_MEMORY = re.compile(
    r"out ?of ?memory|MemoryError|can(no|')t allocate memory", re.IGNORECASE
)
_FIXES = {
    "teacher": "Set teacher.kv_cache_gib below the size that `plan` prints, or lower "
    "synthesis.prefill_chunk.",
    "student": "Set student.kv_cache_gib below the size that `plan` prints, or lower "
    "synthesis.prefill_chunk.",
    "trainer": "Lower train.micro_batch_size or max_length, or set train.offload=optimizer.",
}


def memory_limit(root: Path = Path("/")) -> int:
    """The host's RAM, or the least limit of the control groups that hold this process."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for file in _cgroup_limit_files(root):
        text = file.read_text().strip() if file.exists() else ""
        if text.isdecimal():  # no limit is written "max"
            limits.append(int(text))
    return min(limits)


def _cgroup_limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's groups and of their parents, in either version of cgroups."""
    listing = root / "proc/self/cgroup"
    if not listing.exists():
        return
    for line in listing.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            top, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            top, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield top / folder / name


def disk_of(path: Path) -> tuple[int, int]:
    """The device on which `path` is or would be made, and its free bytes."""
    path = path.absolute()
    existing = next(folder for folder in (path, *path.parents) if folder.exists())
    return existing.stat().st_dev, shutil.disk_usage(existing).free


def bytes_in(folder: Path) -> int:
    files = (file for file in folder.rglob("*") if file.is_file() and not file.is_symlink())
    return sum(file.stat().st_size for file in files)


def check_machine(ranks: int) -> None:
    """Call where torch counts a GPU, which it does even if the driver is too old."""
    import torch

    if not torch.cuda.is_available():
        raise UserError(
            f"This machine has GPUs, but torch {torch.__version__} cannot use them. It needs an "
            f"NVIDIA driver for CUDA {torch.version.cuda} (see `nvidia-smi`). Update the driver, "
            "or set CUDA_VISIBLE_DEVICES= to use the CPU."
        )
    if ranks > torch.cuda.device_count():
        raise UserError(
            f"{ranks} ranks were launched for {torch.cuda.device_count()} GPU(s). Pass "
            "--num_processes to `accelerate launch`, or set CUDA_VISIBLE_DEVICES= to use the CPU."
        )
    for device in range(ranks):
        capability = torch.cuda.get_device_capability(device)
        if capability < (8, 0):
            raise UserError(
                f"GPU {device} ({torch.cuda.get_device_name(device)}) has compute capability "
                f"{capability[0]}.{capability[1]}, but bfloat16, FlashAttention-2 and Triton need "
                "8.0, as in an A100, an L4 or an RTX 30. Choose other GPUs with "
                "CUDA_VISIBLE_DEVICES, or install for the CPU with `./install.sh cpu`."
            )
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    if not (compiler and Path(sysconfig.get_path("include"), "Python.h").exists()):
        raise UserError(
            "Triton needs a C compiler and Python's headers. Install them (gcc and python3-dev)."
        )


def check_sharing() -> None:
    """A rank and a teacher worker are two processes on one GPU."""
    if os.environ.get("CUDA_MPS_PIPE_DIRECTORY") or not shutil.which("nvidia-smi"):
        return
    query = ["nvidia-smi", "--query-gpu=compute_mode", "--format=csv,noheader"]
    modes = subprocess.run(query, capture_output=True, text=True, check=False).stdout.split()
    if modes and all(mode == "Exclusive_Process" for mode in modes):
        raise UserError(
            "These GPUs allow one process each, and the teacher needs a second. Ask for the "
            "default compute mode, run under CUDA MPS (with CUDA_MPS_PIPE_DIRECTORY set), or use "
            "teacher.url."
        )


def attention_arguments() -> dict[str, str]:
    """On data-centre Blackwell, vLLM would choose FlashInfer, which needs nvcc or a download."""
    import torch

    blackwell = torch.cuda.is_available() and torch.cuda.get_device_capability()[0] == 10
    return {"attention_backend": "TRITON_ATTN"} if blackwell else {}


def advice(part: str, message: str) -> str:
    """Sentences to append, if that part's message says that it ran out of memory."""
    return (
        f" The {part} ran out of memory. {_FIXES[part]}" if _OUT_OF_MEMORY.search(message) else ""
    )


def advice_for(error: BaseException) -> str:
    """The same for an exception in a rank, which holds both the student engine and the trainer."""
    package = Path(__file__).parents[1]
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    parts = {package / "training": "trainer", package / "engines": "student"}
    found = [parts[file.parent] for file in files if file.parent in parts]
    return advice(found[-1], f"{type(error).__name__}: {error}") if found else ""
