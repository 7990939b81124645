"""Sizes the engines' KV caches to fill the memory that everything else leaves."""

from dataclasses import dataclass

from motab_train.planning.memory import GIB, HEADROOM, TEACHER_PHASE, Job, peak, phases
from motab_train.planning.shape import round_up

_BLOCK = 128  # tokens; a multiple of an engine's block, on CPU and on GPUs
_SPARE_BLOCKS = 4
_CPU_LIMIT = 2 * GIB


@dataclass(frozen=True)
class Cache:
    """One engine's cache, in bytes on one device."""

    section: str
    per_token: int
    least: int
    """Enough for the engine's longest sequence."""
    per_trajectory: int
    """Enough for one full-length trajectory from each rank that the engine serves."""
    copies: int
    """How many such caches draw on `machine.memory`."""
    given: int | None
    """A size that is already decided, by the recipe or by several teachers together."""
    limit: int

    def size(self, trajectories: float) -> int:
        if self.given is not None:
            return self.given
        wanted = min(int(trajectories * self.per_trajectory), self.limit)
        return max(self.least, wanted - wanted % (_BLOCK * self.per_token))


def caches(job: Job) -> list[Cache]:
    """The student's cache, then the teacher's if it runs here."""

    def cache(section: str, per_token: int, longest: int, tokens: int, copies: int) -> Cache:
        asked = getattr(job.recipe, section).kv_cache_gib
        given = job.common_student_kv if section == "student" else None
        if asked is not None:
            given = int(asked * GIB)
        return Cache(
            section=section,
            per_token=per_token,
            least=(round_up(longest, _BLOCK) + _SPARE_BLOCKS * _BLOCK) * per_token,
            per_trajectory=tokens * per_token,
            copies=copies,
            given=given,
            limit=job.machine.memory if job.machine.cuda else _CPU_LIMIT,
        )

    per_token = job.student.kv_bytes_per_token(job.dtype_bytes)
    tokens = round_up(job.max_length, _BLOCK)
    found = [cache("student", per_token, job.student_context, tokens, job.ranks_sharing)]
    if job.teacher:
        per_token = job.teacher.kv_bytes_per_token(job.dtype_bytes, job.teacher_tp)
        tokens = round_up(job.teacher_length, _BLOCK) * job.ranks_per_teacher
        found.append(cache("teacher", per_token, job.teacher_context, tokens, job.workers_sharing))
    return found


def cache_sizes(job: Job) -> tuple[int, int]:
    """The student's and the teacher's bytes, as many as fit.

    Engines that are awake together can hold the same number of trajectories.
    """
    engines = caches(job)
    without_caches = phases(job, 0, 0)
    used = sum(without_caches["synthesis"].values())
    if TEACHER_PHASE in without_caches:  # each engine has a device's memory to itself
        student_cache, teacher_cache = engines
        used_by_teacher = sum(without_caches[TEACHER_PHASE].values())
        (student,) = _largest(job, [student_cache], used)
        (teacher,) = _largest(job, [teacher_cache], used_by_teacher)
        return student, teacher
    if not job.machine.cuda:  # sleep frees nothing there, so the caches last through every phase
        used = peak(without_caches)
    sizes = _largest(job, engines, used)
    return sizes[0], sizes[1] if job.teacher else 0


def cache_tokens(job: Job) -> tuple[int, int]:
    """What one student engine holds, and one teacher."""
    engines = caches(job)
    student, teacher = cache_sizes(job)
    return student // engines[0].per_token, teacher // engines[-1].per_token


def _largest(job: Job, engines: list[Cache], used: int) -> list[int]:
    """Bisects for the most trajectories that all these caches can hold beside `used` bytes."""
    free = job.machine.memory * (1 - HEADROOM) - used

    def fits(trajectories: float) -> bool:
        return sum(cache.copies * cache.size(trajectories) for cache in engines) <= free

    # More than the trajectories in flight, and a quarter for turnover, would never be used.
    low, high = 0.0, 1.25 * job.recipe.synthesis.max_in_flight
    if fits(high):
        low = high
    while high - low > 1e-3:
        middle = (low + high) / 2
        if fits(middle):
            low = middle
        else:
            high = middle
    return [cache.size(low) for cache in engines]
