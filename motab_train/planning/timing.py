"""A rough time for each phase, from FLOPs and memory bandwidth."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import NormalDist, fmean

from motab_train.config.settings import Recipe
from motab_train.planning.caches import cache_tokens
from motab_train.planning.memory import SAMPLED_SEQUENCES, Job
from motab_train.planning.shape import ModelShape

# Lengths are log-normal, as reasoning models' are, and cut at max_length.
MEDIAN_LENGTH, LENGTH_SPREAD = 0.4, 0.7  # as a share of max_length; and in its logarithm
BACKTRACK_RATE = 0.5  # unless the recipe has a target. A breach is as likely anywhere.

_FIRST_TURN, _TURN_GROWTH = 1 / 4, 4


def length_at(quantile: float, max_length: int) -> int:
    share = MEDIAN_LENGTH * math.exp(LENGTH_SPREAD * NormalDist().inv_cdf(quantile))
    return max(1, int(max_length * min(1.0, share)))


def turn_end(written: int, room: int, _ends: Sequence[float] | None = None) -> int:
    """Where a student stops for the teacher, if each turn costs both engines their caches.

    Short turns compute the prefixes again and again; long ones write on past a breach.
    `_ends` are shares of the room, chosen for the breaches that a survey found.
    """
    if _ends is not None:
        return next((int(end * room) for end in _ends if int(end * room) > written), room)
    return min(room, max(1, int(room * _FIRST_TURN), int(written * _TURN_GROWTH)))


@dataclass(frozen=True)
class Device:
    description: str
    flops: float
    bandwidth: float


GPU = Device("each GPU sustains 125 TFLOP/s and 1.2 TB/s (40% and 60% of an A100)", 125e12, 1.2e12)
CPU = Device("each host sustains 100 GFLOP/s and 10 GB/s", 100e9, 10e9)

MEAN_LENGTH = 0.5  # of max_length, which is about what `workload` gives
TEACHER_SHARE = {"sft": 1.0, "dasd": 1.0, "rft": 0.0, "opd": 0.0}  # for old programs
FULL = 0.7  # of a cache, on average
WAVE_TAIL = 4  # how much emptier it is where both caches keep every monitored prefix
HOST_LINK = 10e9  # bytes a second, between a GPU and its host
HOST_ADAM = 0.5e9  # parameters a second, on a node's CPUs
_START_SECONDS, _DISK = 60, 1e9  # an engine's start, and the bytes a second of its weights
_STEP_TOKENS = 64
_READINGS = 2  # of a monitored prefix, as simulated, by a teacher that has its own GPUs
_TURN_ENDS = [1 / 2**n for n in range(7, 0, -1)]  # to choose from, as shares of max_length
_TURN_COST = 0.1  # of the students' time: a turn's last batches are small, and ranks wait
_QUANTILES = [(n + 0.5) / 16 for n in range(16)]


@dataclass(frozen=True)
class _Engine:
    """Seconds of all the devices that run this model."""

    model: ModelShape
    job: Job
    tp: int
    devices: int
    held: float  # tokens in one engine's cache while it works
    sequences: float  # the most that one engine decodes at once

    @property
    def device(self) -> Device:
        return GPU if self.job.machine.cuda else CPU

    def reading(self, start: float, end: float) -> float:
        model = self.model
        attention = 4 * model.layers * model.heads * model.head_size
        flops = 2 * model.active_parameters + attention * model.attended((start + end) / 2)
        return (end - start) * flops / self.device.flops / self.devices

    def writing(self, start: float, end: float) -> float:
        """A decoding step reads the weights once for its whole batch."""
        context, size = max(1.0, (start + end) / 2), self.job.dtype_bytes
        batch = max(1.0, min(self.sequences, self.held / context))
        cache = self.model.kv_bytes_per_token(size, self.tp) * self.model.attended(context)
        moved = (end - start) * self.tp * (self.model.weight_bytes(size, self.tp) / batch + cache)
        return max(self.reading(start, end), moved / self.device.bandwidth / self.devices)


def _engine(job: Job, role: str, kv_tokens: int, jobs: float) -> _Engine:
    machine, waves = (
        job.machine,
        job.work.monitors and not (job.swaps or job.teacher_gpus),
    )
    at_once = min(job.recipe.synthesis.max_in_flight, jobs / job.ranks)
    held = kv_tokens * FULL / (WAVE_TAIL if waves else 1)
    if role == "student":
        devices = job.ranks if machine.cuda else machine.nodes
        return _Engine(job.student, job, 1, devices, held, min(SAMPLED_SEQUENCES, at_once))
    assert job.teacher
    devices = machine.nodes * (job.teachers_per_node * job.teacher_tp if machine.cuda else 1)
    sequences = min(SAMPLED_SEQUENCES, at_once * job.ranks_per_teacher)
    return _Engine(job.teacher, job, job.teacher_tp, devices, held, sequences)


def longest_answer(job: Job) -> int:
    return min(job.max_length, job.work.max_tokens or job.max_length)


def _lengths(job: Job) -> list[int]:
    return [min(length_at(q, job.max_length), longest_answer(job)) for q in _QUANTILES]


def _handovers(job: Job) -> Iterator[tuple[float, int, int]]:
    """Trajectories, each as its weight, where the teacher takes over, and its length."""
    recipe = job.recipe
    share = job.work.teacher_share if job.teacher or recipe.teacher.url else 0
    rate = recipe.motab.target_backtrack_rate or BACKTRACK_RATE
    for length in _lengths(job):
        if job.work.monitors and share:
            yield (1 - rate) / len(_QUANTILES), length, length
            for at in _QUANTILES:
                yield rate / len(_QUANTILES) ** 2, int(at * length), length
        else:
            yield (1 - share) / len(_QUANTILES), length, length
            yield share / len(_QUANTILES), 0, length


def surveyed_turn_ends(job: Job, surveyed: Sequence[tuple[int, int]]) -> tuple[float, ...] | None:
    """For `Turns`. Each surveyed answer is its tokens up to its breach or end, and its length."""
    if not (job.swaps and surveyed):
        return None
    student, teacher = (
        _engine(job, role, tokens, math.inf)
        for role, tokens in zip(("student", "teacher"), cache_tokens(job), strict=True)
    )
    return _best_ends(student, teacher, [(1.0, read, length) for read, length in surveyed])


def _best_ends(
    student: _Engine, teacher: _Engine, handovers: Sequence[tuple[float, int, int]]
) -> tuple[float, ...]:
    """A stop saves the text past a breach before it, and has both engines read the rest again."""
    room, writing = student.job.max_length, cache(lambda end: student.writing(0, end))
    turn = _TURN_COST * sum(weight * writing(length) for weight, _, length in handovers)

    @cache
    def after(start: float) -> tuple[float, tuple[float, ...]]:
        """The cheapest way on for the answers that are still unbreached at `start`."""
        left = [case for case in handovers if case[1] > start * room]
        again = student.reading(0, start * room) + teacher.reading(0, start * room)
        again *= sum(weight for weight, _, _ in left)

        def ending_by(end: float) -> float:
            return again + sum(w * writing(min(n, end)) for w, read, n in left if read <= end)

        stops = (end for end in _TURN_ENDS if end > start)
        ways = ((ending_by(e * room) + turn + after(e)[0], (e, *after(e)[1])) for e in stops)
        return min([(ending_by(room), ()), *ways])

    return after(0)[1]


def _synthesis(job: Job, student: _Engine, teacher: _Engine | None) -> dict[str, float]:
    """Seconds for one trajectory."""
    seconds: dict[str, float] = defaultdict(float)
    work, handovers, ends = job.work, list(_handovers(job)), None
    if job.swaps and work.monitors and teacher and job.recipe.motab.target_backtrack_rate:
        ends = _best_ends(student, teacher, handovers)  # as its survey will
    for weight, handover, length in handovers:
        written, again = handover, []
        if job.swaps and work.monitors:
            written = 0
            while written < handover:
                again.append(written)
                written = min(length, turn_end(written, job.max_length, ends))
        rereading = sum(student.reading(0, prefix) for prefix in again)
        seconds["student writing"] += weight * (student.writing(0, written) + rereading)
        if work.student_scores:
            seconds["student scoring"] += weight * student.reading(0, length)
        if teacher:
            read = sum(teacher.reading(0, prefix) for prefix in [*again, handover])
            if job.teacher_gpus and work.monitors:  # a prefix that waits is the first to be evicted
                read *= _READINGS
            if job.swaps and not work.few_turns:  # every step is a turn
                read = length / _STEP_TOKENS * teacher.reading(0, length / 2)
            seconds["teacher scoring"] += weight * read
            seconds["teacher writing"] += weight * teacher.writing(handover, length)
    return seconds


def _side_by_side(job: Job, student: _Engine, teacher: _Engine) -> dict[str, float]:
    """Seconds for one trajectory, when the teacher has GPUs of its own.

    Its cache also keeps each monitored prefix. That room limits the students' batches, and is lost
    to its own. The faster side waits for the slower, until the two are level.
    """
    low, high = 0.0, 1.0
    for _ in range(6 if job.work.monitors else 1):
        share, writer, judge = (low + high) / 2, student, teacher
        if job.work.monitors:
            kept = share * teacher.held / job.ranks_per_teacher
            writer = replace(student, held=min(student.held, kept))
            judge = replace(teacher, held=(1 - share) * teacher.held)
        seconds = _synthesis(job, writer, judge)
        own, its = (
            sum(t for p, t in seconds.items() if p.startswith(r)) for r in ("student", "teacher")
        )
        low, high = (share, high) if own > its else (low, share)
    return seconds | {"less their overlap": -min(own, its)}


def _training(job: Job, student: _Engine, trajectories: int) -> float:
    settings = job.recipe.train
    lengths = _lengths(job)
    # The mean over the rounds, since the first have fewer to replay.
    rounds = fmean(min(round, settings.replay) + 1 for round in range(job.recipe.rounds))
    mixed = settings.mix.share if settings.mix.path else 0
    samples = trajectories * (rounds + mixed) * settings.epochs
    if settings.tokens_per_round:
        samples = settings.tokens_per_round / fmean(lengths)
    # The backward pass costs two forward passes, or one if the weights need no gradient.
    passes = (2 if settings.lora else 3) + settings.gradient_checkpointing
    seconds = samples * passes * fmean(student.reading(0, length) for length in lengths)
    if job.offload == "optimizer":
        packs, trained = samples * fmean(lengths) / job.max_length, job.trained_parameters
        seconds += packs / job.ranks * 4 * trained / job.ranks / HOST_LINK
        seconds += packs / settings.global_batch_size * trained / job.machine.nodes / HOST_ADAM
    return seconds


def estimate(
    job: Job, trajectories: int, student_kv_tokens: int, teacher_kv_tokens: int
) -> tuple[dict[str, float], list[str]]:
    """Seconds by phase for one round, and the assumptions behind them."""
    recipe = job.recipe
    jobs = trajectories * job.work.candidates
    student = _engine(job, "student", student_kv_tokens, jobs)
    teacher = _engine(job, "teacher", teacher_kv_tokens, jobs) if job.teacher else None
    each = _synthesis(job, student, teacher)
    if job.teacher_gpus and teacher:
        each = _side_by_side(job, student, teacher)
    seconds = {phase: jobs * time for phase, time in each.items()}
    if job.work.monitors and recipe.motab.target_backtrack_rate and teacher:
        count = min(trajectories, recipe.motab.calibration_samples)
        lengths = _lengths(job)
        scoring = count * fmean(teacher.reading(0, length) for length in lengths)
        seconds["calibration"] = answering(job, count, student_kv_tokens) + scoring
    if job.training:
        seconds["training"] = _training(job, student, trajectories)

    handovers = list(_handovers(job))
    mean = sum(weight * length for weight, _, length in handovers)
    share = 1 - sum(weight * handover for weight, handover, _ in handovers) / mean
    assumptions = [
        student.device.description,
        f"lengths are long-tailed, with a mean of {mean:,.0f} tokens, and the teacher writes "
        f"{share:.0%} of them",
        "start-up, checkpoints and communication are left out",
    ]
    if recipe.teacher.url:
        assumptions.append("the remote teacher's time is left out")
    return {phase: time for phase, time in seconds.items() if time}, assumptions


def round_seconds(job: Job, trajectories: int) -> tuple[dict[str, float], list[str]]:
    """As `estimate`, with all the teachers."""
    jobs = list(job.by_teacher.values())
    if len(jobs) == 1:
        return estimate(job, trajectories, *cache_tokens(job))
    seconds: dict[str, float] = defaultdict(float)
    assumptions = []
    for each in jobs:
        share, untrained = -(-trajectories // len(jobs)), replace(each, training=False)
        own, assumed = estimate(untrained, share, *cache_tokens(each))
        assumptions += assumed
        if each.teacher:
            weights = each.teacher.weight_bytes(job.dtype_bytes)
            own["loading the teachers"] = _START_SECONDS + weights / _DISK
        for phase, time in own.items():
            seconds[phase] += time
    if job.training:
        seconds["training"] = _training(job, _engine(job, "student", 0, 1), trajectories)
    assumptions.append(
        "the teachers have equal shares of the questions, and each round loads each in "
        f"{_START_SECONDS} s and a second for each GB"
    )
    return dict(seconds), list(dict.fromkeys(assumptions))


def per_round(recipe: Recipe, questions: int) -> int:
    """A round's trajectories."""
    settings = recipe.synthesis
    return min(questions, settings.questions_per_round or questions) * settings.samples_per_question


def run_seconds(job: Job, trajectories: int, responses: int) -> tuple[dict[str, float], list[str]]:
    """A round's phases, then the totals. `responses` are those of one evaluation."""
    recipe, (seconds, assumptions) = job.recipe, round_seconds(job, trajectories)
    seconds["one round"] = sum(seconds.values())
    whole = recipe.rounds * seconds["one round"]
    if responses:
        each = answering(job, responses, cache_tokens(job)[0], recipe.eval.max_tokens)
        seconds["one evaluation"] = each
        whole += (recipe.rounds + 1) * each
        assumptions.append(f"there are {recipe.rounds + 1} evaluations of {responses:,} responses")
    return seconds | {"the whole run": whole}, assumptions


def answering(
    job: Job, responses: int, student_kv_tokens: int, longest: int | None = None
) -> float:
    """Seconds for the students alone to write that many responses."""
    student = replace(_engine(job, "student", 0, responses), held=FULL * student_kv_tokens)
    lengths = [length_at(quantile, longest or job.max_length) for quantile in _QUANTILES]
    return responses * fmean(student.writing(0, length) for length in lengths)
