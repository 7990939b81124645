"""The plan as text."""

from motab_train.planning.layout import Layout
from motab_train.planning.memory import GIB, Phases, host_bytes
from motab_train.planning.timing import estimate


def gib(size: float) -> str:
    return f"{size / GIB:,.1f} GiB" if size >= GIB / 10 else f"{size / 2**20:.1f} MiB"


def render(plan: Layout, questions: int | None) -> str:
    sections = [_placement(plan), _table(plan.memory, plan.job.machine.cuda), _capacity(plan)]
    if plan.fits:
        sections.append(_time(plan, questions))
    if plan.notes:
        sections.append([f"Note: {note}" for note in plan.notes])
    sections.append(["It fits."] if plan.fits else ["It does not fit.", *plan.problems])
    return "\n\n".join("\n".join(lines) for lines in sections)


def _placement(plan: Layout) -> list[str]:
    job = plan.job
    machine, recipe = job.machine, job.recipe
    if machine.cuda:
        node = f"{machine.ranks_per_node} x {gib(machine.memory)} GPU"
    else:
        node = f"{machine.ranks_per_node} x CPU rank in {gib(machine.memory)} of RAM"
    teacher = "a remote server" if recipe.teacher.url else "none"
    if job.teacher:
        teacher = (
            f"{recipe.teacher_model}, {_count(job.teacher.parameters)} parameters, "
            f"{plan.teachers_per_node} per node, tensor parallel size {plan.teacher_tp}"
        )
    return [
        f"Machine  {node}" + (f", on each of {machine.nodes} nodes" if machine.nodes > 1 else ""),
        f"Student  {recipe.student.model}, {_count(job.student.parameters)} parameters",
        f"Teacher  {teacher}",
        f"Samples  up to {plan.max_length:,} tokens, {plan.dtype}",
    ]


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


def _capacity(plan: Layout) -> list[str]:
    held = f"{plan.student_kv_tokens // plan.max_length:,} in each student engine"
    if plan.job.teacher:
        count = plan.teacher_kv_tokens // plan.job.teacher_length
        held += f", {count:,} in each teacher"
    lines = [f"Full-length trajectories at once: {held}."]
    if host := host_bytes(plan.job):
        parts = ", ".join(f"{gib(size)} for {use}" for use, size in host.items())
        lines.append(f"Host RAM per node: {gib(sum(host.values()))} ({parts}).")
    return lines


def _time(plan: Layout, questions: int | None) -> list[str]:
    recipe = plan.job.recipe
    count = 1000 if questions is None else questions * recipe.synthesis.samples_per_question
    seconds, assumptions = estimate(plan.job, count, plan.student_kv_tokens, plan.teacher_kv_tokens)
    seconds["one round"] = sum(seconds.values())
    if plan.job.training and recipe.rounds > 1:
        seconds[f"{recipe.rounds} rounds"] = recipe.rounds * seconds["one round"]
    scope = "per 1,000" if questions is None else f"for {count:,}"
    return [
        f"Time {scope} trajectories a round (an estimate, not a measurement):",
        *(f"  {phase:<16}{_duration(time):>10}" for phase, time in seconds.items()),
        "It assumes that:",
        *(f"  - {assumption}" for assumption in assumptions),
    ]


def _count(parameters: int) -> str:
    return f"{parameters / 1e9:.1f}B" if parameters >= 1e9 else f"{parameters / 1e6:.1f}M"


def _duration(seconds: float) -> str:
    if seconds >= 3600:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"
