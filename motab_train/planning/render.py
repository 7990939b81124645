"""The plan as text."""

from motab_train.planning.caches import _cache_tokens, cache_sizes
from motab_train.planning.disk import download_bytes, run_bytes
from motab_train.planning.layout import Layout
from motab_train.planning.memory import GIB, Job, Phases, _parks_base, host_bytes, phases
from motab_train.planning.timing import _per_round, _run_seconds


def gib(size: float) -> str:
    return f"{size / GIB:,.1f} GiB" if size >= GIB / 10 else f"{size / 2**20:.1f} MiB"


def render(plan: Layout, questions: int | None, responses: int = 0) -> str:
    count = questions and _per_round(plan.job.recipe, questions)
    sections = [_placement(plan)]
    for name, job in plan.job._each.items():
        table = _table(phases(job, *cache_sizes(job)), job.machine.cuda)
        sections.append([f"With teachers.{name}:", *table] if name else table)
    sections.append(_capacity(plan, count))
    if plan.fits:
        sections.append(_time(plan, count, responses))
    if plan.notes:
        sections.append([f"Note: {note}" for note in plan.notes])
    sections.append(["It fits."] if plan.fits else ["It does not fit.", *plan.problems])
    return "\n\n".join("\n".join(lines) for lines in sections)


def choices(job: Job) -> list[str]:
    """How the job departs from the plainest placement, and what each departure gives up."""
    chosen = []
    if job.teacher_gpus:
        chosen.append(
            f"The teacher has {job.teacher_gpus} GPU(s) of each node to itself, and works while "
            f"the students do. That gives up their share of training: {job.ranks} rank(s) train."
        )
    if any(each.swaps for each in job._each.values()):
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
    if job.training and _parks_base(job):
        chosen.append("The weights that LoRA freezes wait in host memory too, during synthesis.")
    return chosen


def _placement(plan: Layout) -> list[str]:
    job = plan.job
    machine, recipe = job.machine, job.recipe
    if machine.cuda:
        node = f"{machine.ranks_per_node} x {gib(machine.memory)} GPU"
    else:
        node = f"{machine.ranks_per_node} x CPU rank in {gib(machine.memory)} of RAM"
    return [
        f"Machine  {node}" + (f", on each of {machine.nodes} nodes" if machine.nodes > 1 else ""),
        f"Student  {recipe.student.model}, {_count(job.student.parameters)} parameters",
        *(f"Teacher  {name + ': ' if name else ''}{_teacher(j)}" for name, j in job._each.items()),
        f"Samples  up to {plan.max_length:,} tokens, {plan.dtype}",
        *choices(job),
    ]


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


def _capacity(plan: Layout, trajectories: int | None) -> list[str]:
    held = f"{plan.student_kv_tokens // plan.max_length:,} in each student engine"
    for name, job in plan.job._each.items():
        if job.teacher:
            count = _cache_tokens(job)[1] // job.teacher_length
            held += f", {count:,} in {'teachers.' + name if name else 'each teacher'}"
    lines = [f"Full-length trajectories at once: {held}."]
    if host := host_bytes(plan.job):
        parts = ", ".join(f"{gib(size)} for {use}" for use, size in host.items())
        lines.append(f"Host RAM per node: {gib(sum(host.values()))} ({parts}).")
    downloads = sum(download_bytes(plan.job).values())
    lines.append(
        f"Disk: {gib(run_bytes(plan.job, trajectories or 0))} for the run's folder"
        + (f", and {gib(downloads)} for the hub's cache." if downloads else ".")
    )
    return lines


def _time(plan: Layout, trajectories: int | None, responses: int) -> list[str]:
    job, recipe, count = plan.job, plan.job.recipe, trajectories or 1000
    seconds, assumptions = _run_seconds(job, count, responses)
    scope = f"for {count:,}" if trajectories else "per 1,000"
    return [
        f"Time {scope} trajectories a round, in {recipe.rounds} round(s) (an estimate, not a "
        "measurement):",
        *(f"  {phase:<20}{_duration(time):>10}" for phase, time in seconds.items()),
        "It assumes that:",
        *(f"  - {assumption}" for assumption in assumptions),
    ]


def _count(parameters: int) -> str:
    return f"{parameters / 1e9:.1f}B" if parameters >= 1e9 else f"{parameters / 1e6:.1f}M"


def _duration(seconds: float) -> str:
    if abs(seconds) >= 3600:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.0f} min" if abs(seconds) >= 120 else f"{seconds:.0f} s"
