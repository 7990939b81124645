"""The machine that a run finds, and whether it has the disk and shared memory for it."""

import logging
import os
from collections import defaultdict
from pathlib import Path

from motab_train.errors import UserError
from motab_train.planning import Machine
from motab_train.planning.disk import download_bytes, run_bytes
from motab_train.planning.memory import GIB, Job
from motab_train.planning.render import gib
from motab_train.store.run_dir import RunDir
from motab_train.utils import machine

log = logging.getLogger(__name__)
SHARED_MEMORY = Path("/dev/shm")
_QUEUE_BYTES = 160 * 2**20  # the first of a tensor-parallel vLLM's queues


def this_machine(teacher_gpus: int = 0) -> Machine:
    """The teacher's own GPUs may lie beside the launched ranks', or among them."""
    import torch

    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    nodes = int(os.environ.get("WORLD_SIZE", "1")) // ranks
    gpus = torch.cuda.device_count()
    if not gpus:
        return Machine(ranks + teacher_gpus, nodes, machine.memory_limit(), cuda=False)
    used = min(gpus, ranks + teacher_gpus)
    machine.check_machine(max(ranks, used))
    memory = torch.cuda.get_device_properties(0).total_memory
    return Machine(used, nodes, memory, True, machine.memory_limit())


def keep_rank(job: Job) -> bool:
    """False for a rank that was launched on a teacher's GPU. The others are numbered again."""
    launched = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if launched <= job.ranks_per_node:
        return True
    node, local = divmod(int(os.environ["RANK"]), launched)
    if local >= job.ranks_per_node:
        return False
    os.environ["RANK"] = str(node * job.ranks_per_node + local)
    os.environ.update(WORLD_SIZE=str(job.ranks), LOCAL_WORLD_SIZE=str(job.ranks_per_node))
    return True


def check_shared_memory(job: Job) -> None:
    if not SHARED_MEMORY.is_dir():
        return
    free = machine.disk_of(SHARED_MEMORY)[1]
    fix = "In Docker, pass --shm-size=16g or --ipc=host"
    need = job.teachers_per_node * _QUEUE_BYTES
    if job.teacher_tp > 1 and free < need:
        raise UserError(
            f"A tensor-parallel teacher needs at least {gib(need)} in /dev/shm, which has "
            f"{gib(free)} free. {fix}."
        )
    if job.machine.cuda and job.machine.ranks_per_node > 1 and free < GIB:
        log.warning("/dev/shm has only %s free, which NCCL may outgrow. %s.", gib(free), fix)


def check_disk(job: Job, folder: RunDir) -> None:
    from huggingface_hub.constants import HF_HUB_CACHE
    from huggingface_hub.file_download import repo_folder_name

    info = folder.info()
    if info and info.has_finished(job.recipe.rounds):
        return
    needs: list[tuple[Path, str, float]] = []  # where, for what, and how many bytes
    for name, size in download_bytes(job).items():
        cached = Path(HF_HUB_CACHE) / repo_folder_name(repo_id=name, repo_type="model")
        missing = size - machine.bytes_in(cached)
        if missing > 0.1 * size:  # a cached model may be a little smaller than we reckon
            needs.append((cached, f"{name} (HF_HOME)", missing))
    written = machine.bytes_in(folder.path) if info else 0
    needs.append((folder.path, f"{folder.path} (output_dir)", max(0, run_bytes(job) - written)))

    disks = defaultdict(list)
    free_bytes = {}
    for path, use, needed in needs:
        disk, free = machine.disk_of(path)
        free_bytes[disk] = free
        disks[disk].append((use, needed))
    for disk, uses in disks.items():
        free = free_bytes[disk]
        total = sum(size for _, size in uses)
        if total > free:
            parts = ", ".join(f"{gib(size)} for {use}" for use, size in uses if size)
            raise UserError(
                f"The run needs {gib(total)} more on a disk that has {gib(free)} free: {parts}. "
                "Free some space, or move one of those to another disk."
            )
