"""The plan as text, with why a recipe does not fit and what would."""

import math
from collections.abc import Iterator, Sequence

from motab_train.config.recipe import load_recipe
from motab_train.config.settings import LoraSettings, Recipe
from motab_train.planning.caches import cache_sizes, cache_tokens, caches
from motab_train.planning.disk import download_bytes, run_bytes
from motab_train.planning.memory import (
    GIB,
    Job,
    Machine,
    Phases,
    Work,
    host_bytes,
    parks_base,
    peak,
    phases,
)
from motab_train.planning.models import in_keys_of, model_shape
from motab_train.planning.placement import fits, fits_host, pack_shares, place, usable
from motab_train.planning.timing import per_round, run_seconds

_GPU_80GB = 79 * GIB  # such a card reports a little under 80 GiB
_GPU_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_SMALLER_RECIPES = ("qwen3_1_7b_limo", "one_gpu")  # the largest first


def gib(size: float) -> str:
    return f"{size / GIB:,.1f} GiB" if size >= GIB / 10 else f"{size / 2**20:.1f} MiB"


def render(
    job: Job,
    problems: Sequence[str],
    notes: Sequence[str],
    questions: int | None,
    responses: int,
    has_more: bool = False,
) -> str:
    """`has_more` says that further stages follow."""
    trajectories = per_round(job.recipe, questions) if questions else 0
    sections = [_placement(job)]
    for name, each in job.by_teacher.items():
        table = _table(phases(each, *cache_sizes(each)), job.machine.cuda)
        sections.append([f"With teachers.{name}:", *table] if name else table)
    sections.append(_capacity(job, trajectories))
    if not problems:
        sections.append(_time(job, trajectories, responses, has_more))
    if notes:
        sections.append([f"Note: {note}" for note in notes])
    sections.append(["It does not fit.", *problems] if problems else ["It fits."])
    return "\n\n".join("\n".join(lines) for lines in sections)


def assumptions(job: Job) -> str:
    """What a plan takes a user's method to do, when its file has not been run."""
    loss = job.recipe.loss.kind or "cross_entropy"
    use = "needs no teacher, since teacher.model is not set"
    if job.recipe.teacher.model:
        use = (
            f"has the teacher write {job.work.teacher_share:.0%} of the tokens, alternates the "
            "models at every step"
        )
    return (
        f"`plan` does not run {job.recipe.method}. It assumes that the method {use}, and writes "
        f"one answer for each sample, trained with {loss}. A run reads what the "
        "method declares, so it may place the models otherwise, and it checks method_options."
    )


def choices(job: Job) -> list[str]:
    """How the job departs from the plainest placement, and what each departure gives up."""
    chosen = []
    if job.teacher_gpus:
        chosen.append(
            f"The teacher has {job.teacher_gpus} GPU(s) of each node to itself, and works while "
            f"the students do. That gives up their share of training: {job.ranks} rank(s) train."
        )
    if any(each.swaps for each in job.by_teacher.values()):
        chosen.append(
            "Each engine sleeps through the other's turn, and has the memory in its own. That "
            "gives up the cached prefixes at each change of turn."
        )
    if job.training and job.offload == "park":
        chosen.append(
            "The optimiser's state is parked in host memory during synthesis. That gives up host "
            "RAM, and a copy each way a round."
        )
    if job.training and job.offload == "optimizer":
        chosen.append(
            "ZeRO offload keeps the optimiser in host memory. That gives up speed: gradients "
            "cross to the host, and Adam runs on its CPUs."
        )
    if job.training and parks_base(job):
        chosen.append("The weights that LoRA freezes wait in host memory too, during synthesis.")
    return chosen


def _placement(job: Job) -> list[str]:
    machine, recipe = job.machine, job.recipe
    if machine.cuda:
        node = f"{machine.ranks_per_node} x {gib(machine.memory)} GPU"
    else:
        node = f"{machine.ranks_per_node} x CPU rank in {gib(machine.memory)} of RAM"
    if machine.nodes > 1:
        node += f", on each of {machine.nodes} nodes"
    lines = [
        f"Machine  {node}",
        f"Student  {recipe.student.model}, {_count(job.student.parameters)} parameters",
    ]
    for name, each in job.by_teacher.items():
        label = f"{name}: " if name else ""
        lines.append(f"Teacher  {label}{_teacher(each)}")
    lines.append(f"Samples  up to {job.max_length:,} tokens, {job.dtype}")
    return lines + choices(job)


def _teacher(job: Job) -> str:
    if job.teacher is None:
        return "a remote server" if job.recipe.teacher.url else "none"
    return (
        f"{job.recipe.teacher_model}, {_count(job.teacher.parameters)} parameters, "
        f"{job.teachers_per_node} per node, tensor parallel size {job.teacher_tp}"
    )


def _table(memory: Phases, cuda: bool) -> list[str]:
    items = dict.fromkeys(item for phase in memory.values() for item in phase if phase[item])
    rows = [["GiB per GPU" if cuda else "GiB per host", *memory]]
    for item in items:
        cells = (f"{phase[item] / GIB:.2f}" if item in phase else "-" for phase in memory.values())
        rows.append([item, *cells])
    rows.append(["total", *(f"{sum(phase.values()) / GIB:.2f}" for phase in memory.values())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _capacity(job: Job, trajectories: int) -> list[str]:
    student_tokens, _ = cache_tokens(job)
    held = f"{student_tokens // job.max_length:,} in each student engine"
    for name, each in job.by_teacher.items():
        if each.teacher:
            _, teacher_tokens = cache_tokens(each)
            where = f"teachers.{name}" if name else "each teacher"
            held += f", {teacher_tokens // each.teacher_length:,} in {where}"
    lines = [f"Full-length trajectories at once: {held}."]
    host = host_bytes(job)
    if host:
        lines.append(f"Host RAM per node: {gib(sum(host.values()))} ({_itemised(host)}).")
    disk = f"Disk: {gib(run_bytes(job, trajectories))} for the run's folder"
    downloads = sum(download_bytes(job).values())
    if downloads:
        disk += f", and {gib(downloads)} for the hub's cache"
    return [*lines, f"{disk}."]


def _itemised(sizes: dict[str, int]) -> str:
    return ", ".join(f"{gib(size)} for {use}" for use, size in sizes.items())


def _time(job: Job, trajectories: int, responses: int, has_more: bool) -> list[str]:
    count = trajectories or 1000
    seconds, assumptions = run_seconds(job, count, responses)
    if job.rounds.start > 1 or has_more:
        seconds["the whole stage"] = seconds.pop("the whole run")
    scope = f"for {count:,}" if trajectories else "per 1,000"
    return [
        f"Time {scope} trajectories a round, in {len(job.rounds)} round(s) (an estimate, not a "
        "measurement):",
        *(f"  {phase:<20}{duration(time):>10}" for phase, time in seconds.items()),
        "It assumes that:",
        *(f"  - {assumption}" for assumption in assumptions),
    ]


def _count(parameters: int) -> str:
    return f"{parameters / 1e9:.1f}B" if parameters >= 1e9 else f"{parameters / 1e6:.1f}M"


def duration(seconds: float) -> str:
    if abs(seconds) >= 3600:
        return f"{seconds / 3600:,.1f} h"
    if abs(seconds) >= 120:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.0f} s"


def problems(job: Job, memory: Phases) -> Iterator[str]:
    """Why the job cannot run, and what to change. There are none if it fits."""
    yield from dict.fromkeys(_small_caches(job))
    if job.training and job.recipe.train.sequence_parallel not in pack_shares(job):
        yield _uneven_pack(job)
    if not fits_host(job):
        host = host_bytes(job)
        yield (
            f"A node needs {gib(sum(host.values()))} of host memory ({_itemised(host)}), and this "
            f"job may use {gib(job.machine.host_memory or 0)}. Ask for more (Slurm's --mem, "
            "Docker's --memory), or give the teacher GPUs of its own (teacher.gpus), where it "
            "never sleeps."
        )
    whose = ""
    for name, each in job.other_teachers.items():
        with_teacher = phases(each, *cache_sizes(each))
        if peak(with_teacher) > peak(memory):
            memory = with_teacher
            whose = f" with teachers.{name}"
    if peak(memory) > usable(job.machine):
        yield from _too_little_memory(job, memory, whose)


def _small_caches(job: Job) -> Iterator[str]:
    for name, each in job.by_teacher.items():
        for cache in caches(each):
            if cache.given is not None and cache.given < cache.least:
                least = math.ceil(100 * cache.least / GIB) / 100
                yield in_keys_of(
                    name,
                    f"{cache.section}.kv_cache_gib cannot hold one full-length sequence, which "
                    f"needs {least:g} GiB. Raise it, or remove it to have it sized for you.",
                )


def _uneven_pack(job: Job) -> str:
    reason = (
        f"it must divide the {job.ranks} training rank(s), and the student's "
        f"{job.student.heads} heads and {job.student.kv_heads} KV heads must split evenly"
    )
    if job.student.linear_attention:
        reason = "the student's linear attention cannot be split"
    asked = job.recipe.train.sequence_parallel
    valid = ", ".join(map(str, pack_shares(job)))
    return f"train.sequence_parallel cannot be {asked}: {reason}. Use one of {valid}."


def _too_little_memory(job: Job, memory: Phases, whose: str) -> Iterator[str]:
    machine = job.machine
    if machine.cuda:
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
    else:
        yield (
            f"This machine has no GPU, and on CPU the recipe needs {gib(peak(memory))} of RAM "
            f"where there is {gib(machine.memory)}. {_gpus_needed(job, _GPU_80GB, '80 GB')} "
            "To try the method on this machine, use `--recipe toy` or `--recipe smol`."
        )
    changes = [change for change, changed in _alternatives(job) if fits(changed)]
    if changes:
        yield f"Any one of these makes it fit here: {'; '.join(changes)}."


def _gpus_needed(job: Job, memory: int, label: str) -> str:
    recipe = _with(job.recipe, "teacher", tensor_parallel_size=None, gpus=None)
    for gpus in _GPU_COUNTS:
        machine = Machine(min(gpus, 8), max(1, gpus // 8), memory, cuda=True)
        if fits(place(recipe, machine, job.student, job.teacher, job.training, job.work)):
            return f"It needs at least {gpus} x {label} GPU{'s' if gpus > 1 else ''}."
    return f"Even {_GPU_COUNTS[-1]} x {label} GPUs are too small for the recipe as it is."


def _alternatives(job: Job) -> Iterator[tuple[str, Job]]:
    """Single changes that save memory. Only those that are enough get suggested."""

    def changed(recipe: Recipe) -> Job:
        return place(recipe, job.machine, job.student, job.teacher, job.training, job.work)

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
    for share in pack_shares(job):
        shared = changed(_with(recipe, "train", sequence_parallel=share))
        if fits(shared):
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
        place(recipe, job.machine, job.student, None, job.training, job.work),
    )


def _with(recipe: Recipe, section: str, **values: object) -> Recipe:
    return recipe.model_copy(update={section: getattr(recipe, section).model_copy(update=values)})


def _smaller_recipe(job: Job) -> Iterator[str]:
    for name in _SMALLER_RECIPES:
        recipe = load_recipe(name)
        student = model_shape(recipe.student.model, name)
        teacher = model_shape(recipe.teacher.model, name)
        if fits(place(recipe, job.machine, student, teacher, job.training, Work.of(recipe))):
            yield (
                f"The nearest recipe that fits here is {name}, in which {recipe.teacher.model} "
                f"teaches {recipe.student.model}."
            )
            return
