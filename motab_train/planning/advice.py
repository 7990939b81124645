"""Why a recipe does not fit, and what would."""

import math
from collections.abc import Iterator

from motab_train.config.recipe import load_recipe
from motab_train.config.sections.train import LoraSettings
from motab_train.config.settings import Recipe
from motab_train.planning._entries import in_keys_of
from motab_train.planning.caches import cache_sizes, caches
from motab_train.planning.memory import GIB, Job, Machine, Phases, host_bytes, peak, phases
from motab_train.planning.models import model_shape
from motab_train.planning.placement import _pack_shares, fits, fits_host, place, usable
from motab_train.planning.render import gib

GPU_80GB = 79 * GIB  # such a card reports a little under 80 GiB
GPU_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_SMALLER_RECIPES = ("qwen3_1_7b_limo", "one_gpu")  # the largest first


def problems(job: Job, memory: Phases) -> Iterator[str]:
    yield from dict.fromkeys(
        in_keys_of(
            name,
            f"{cache.section}.kv_cache_gib cannot hold one full-length sequence, which needs "
            f"{math.ceil(100 * cache.least / GIB) / 100:g} GiB. "
            "Raise it, or remove it to have it sized for you.",
        )
        for name, each in job._each.items()
        for cache in caches(each)
        if cache.given is not None and cache.given < cache.least
    )
    if job.training and (asked := job.recipe.train.sequence_parallel) not in _pack_shares(job):
        reason = (
            f"it must divide the {job.ranks} training rank(s), and the student's "
            f"{job.student.heads} heads and {job.student.kv_heads} KV heads must split evenly"
        )
        if job.student.linear_attention:
            reason = "the student's linear attention cannot be split"
        values = ", ".join(map(str, _pack_shares(job)))
        yield f"train.sequence_parallel cannot be {asked}: {reason}. Use one of {values}."
    tables = {None: memory} | {n: phases(j, *cache_sizes(j)) for n, j in job._others.items()}
    largest_teacher, memory = max(tables.items(), key=lambda named: peak(named[1]))
    machine = job.machine
    if not fits_host(job):
        parts = ", ".join(f"{gib(size)} for {use}" for use, size in host_bytes(job).items())
        yield (
            f"A node needs {gib(sum(host_bytes(job).values()))} of host memory ({parts}), and this "
            f"job may use {gib(machine.host_memory or 0)}. Ask for more (Slurm's --mem, Docker's "
            "--memory), or give the teacher GPUs of its own (teacher.gpus), where it never sleeps."
        )
    if peak(memory) <= usable(machine):
        return
    if not machine.cuda:
        yield (
            f"This machine has no GPU, and on CPU the recipe needs {gib(peak(memory))} of RAM "
            f"where there is {gib(machine.memory)}. {_gpus_needed(job, GPU_80GB, '80 GB')} "
            "To try the method on this machine, use `--recipe toy` or `--recipe smol`."
        )
    else:
        whose = f" with teachers.{largest_teacher}" if largest_teacher else ""
        for phase, items in memory.items():
            if sum(items.values()) > usable(machine):
                largest = max(items, key=lambda item: items[item])
                yield (
                    f"{phase.capitalize()}{whose} needs {gib(sum(items.values()))} per GPU, and "
                    f"{gib(usable(machine))} is usable. The largest part is {largest}, "
                    f"{gib(items[largest])}."
                )
        yield _gpus_needed(job, machine.memory, gib(machine.memory))
        yield from _smaller_recipe(job)
    if changes := [change for change, changed in _alternatives(job) if fits(changed)]:
        yield f"Any one of these makes it fit here: {'; '.join(changes)}."


def _gpus_needed(job: Job, memory: int, label: str) -> str:
    recipe = _with(job.recipe, "teacher", tensor_parallel_size=None, gpus=None)
    for gpus in GPU_COUNTS:
        machine = Machine(min(gpus, 8), max(1, gpus // 8), memory, cuda=True)
        if fits(place(recipe, machine, job.student, job.teacher, job.training, job._work)):
            return f"It needs at least {gpus} x {label} GPU{'s' if gpus > 1 else ''}."
    return f"Even {GPU_COUNTS[-1]} x {label} GPUs are too small for the recipe as it is."


def _alternatives(job: Job) -> Iterator[tuple[str, Job]]:
    """Single changes that save memory. Only those that are enough get suggested."""

    def changed(recipe: Recipe) -> Job:
        return place(recipe, job.machine, job.student, job.teacher, job.training, job._work)

    recipe = job.recipe
    for section, key, value in (
        ("student", "kv_cache_gib", None),
        ("teacher", "kv_cache_gib", None),
        ("teacher", "tensor_parallel_size", None),
        ("teacher", "gpus", None),
        ("synthesis", "sleep_between_turns", None),
        ("train", "offload", "auto"),
        ("train", "gradient_checkpointing", True),
        ("synthesis", "prefill_chunk", 512),
        ("synthesis", "max_in_flight", 32),
    ):
        text = "null" if value is None else str(value).lower()
        yield f"{section}.{key}={text}", changed(_with(recipe, section, **{key: value}))
    yield "dtype=bfloat16", changed(recipe.model_copy(update={"dtype": "bfloat16"}))
    if not recipe.train.lora:
        yield "train.lora.rank=16", changed(_with(recipe, "train", lora=LoraSettings()))
    for share in _pack_shares(job):
        if fits(shared := changed(_with(recipe, "train", sequence_parallel=share))):
            yield f"train.sequence_parallel={share}", shared
            break
    length = job.max_length // 2
    while length >= 1024:
        shorter = changed(recipe.model_copy(update={"max_length": length}))
        if fits(shorter):
            yield f"max_length={length}", shorter
            break
        length //= 2
    yield (
        "a teacher on another machine (teacher.url)",
        place(recipe, job.machine, job.student, None, job.training, job._work),
    )


def _with(recipe: Recipe, section: str, **values: object) -> Recipe:
    return recipe.model_copy(update={section: getattr(recipe, section).model_copy(update=values)})


def _smaller_recipe(job: Job) -> Iterator[str]:
    for name in _SMALLER_RECIPES:
        recipe = load_recipe(name)
        student, teacher = (
            model_shape(m, name) for m in (recipe.student.model, recipe.teacher.model)
        )
        if fits(place(recipe, job.machine, student, teacher, job.training)):
            yield (
                f"The nearest recipe that fits here is {name}, in which {recipe.teacher.model} "
                f"teaches {recipe.student.model}."
            )
            return
