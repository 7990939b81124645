"""Sizing the engines' KV caches."""

from dataclasses import dataclass

from motab_train.planning.memory import GIB, HEADROOM, TEACHER_PHASE, Job, peak, phases
from motab_train.planning.shape import round_up

BLOCK = 128  # tokens; the CPU's block size, and a multiple of the GPU's
SPARE_BLOCKS = 4
CPU_LIMIT = 2 * GIB


@dataclass(frozen=True)
class Cache:
    """One engine's cache, in bytes on one device."""

    section: str
    per_token: int
    least: int
    """Room for the engine's longest sequence."""
    per_trajectory: int
    """Room for one full-length trajectory from each rank that the engine serves."""
    copies: int
    """How many such caches draw on `machine.memory`."""
    given: int | None
    limit: int

    def size(self, trajectories: float) -> int:
        if self.given is not None:
            return self.given
        wanted = min(int(trajectories * self.per_trajectory), self.limit)
        return max(self.least, wanted - wanted % (BLOCK * self.per_token))


def caches(job: Job) -> list[Cache]:
    """The student's cache, then the teacher's if it runs here."""

    def cache(section: str, per_token: int, longest: int, tokens: int, copies: int) -> Cache:
        asked = getattr(job.recipe, section).kv_cache_gib
        common = job.common_student_kv if section == "student" else None
        return Cache(
            section=section,
            per_token=per_token,
            least=(round_up(longest, BLOCK) + SPARE_BLOCKS * BLOCK) * per_token,
            per_trajectory=tokens * per_token,
            copies=copies,
            given=common if asked is None else int(asked * GIB),
            limit=job.machine.memory if job.machine.cuda else CPU_LIMIT,
        )

    per_token = job.student.kv_bytes_per_token(job.dtype_bytes)
    tokens = round_up(job.max_length, BLOCK)
    found = [cache("student", per_token, job.student_context, tokens, job.ranks_sharing)]
    if job.teacher:
        per_token = job.teacher.kv_bytes_per_token(job.dtype_bytes, job.teacher_tp)
        tokens = round_up(job.teacher_length, BLOCK) * job.ranks_per_teacher
        found.append(cache("teacher", per_token, job.teacher_context, tokens, job.workers_sharing))
    return found


def cache_sizes(job: Job) -> tuple[int, int]:
    """The student's and the teacher's bytes, as many as fit.

    Engines that are awake together get room for the same number of trajectories.
    """
    engines, empty = caches(job), phases(job, 0, 0)
    if TEACHER_PHASE in empty:
        student, teacher = (
            _largest(job, [cache], sum(empty[phase].values()))[0]
            for cache, phase in zip(engines, ("synthesis", TEACHER_PHASE), strict=True)
        )
        return student, teacher
    used = sum(empty["synthesis"].values()) if job.machine.cuda else peak(empty)
    student, teacher, *_ = *_largest(job, engines, used), 0
    return student, teacher


def cache_tokens(job: Job) -> tuple[int, int]:
    """What one student engine holds, and one teacher."""
    engines, (student, teacher) = caches(job), cache_sizes(job)
    return student // engines[0].per_token, teacher // engines[-1].per_token


def _largest(job: Job, engines: list[Cache], used: int) -> list[int]:
    free = job.machine.memory * (1 - HEADROOM) - used

    def fits(trajectories: float) -> bool:
        return sum(cache.copies * cache.size(trajectories) for cache in engines) <= free

    # More than the trajectories in flight, and a quarter for turnover, would never be used.
    low, high = 0.0, 1.25 * job.recipe.synthesis.max_in_flight
    if fits(high):
        low = high
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return [cache.size(low) for cache in engines]
