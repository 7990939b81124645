"""A rough time for each phase, from FLOPs and memory bandwidth."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import NormalDist, fmean
from typing import NamedTuple

from motab_train.config.settings import PAPER_BATCH_SIZE, Recipe
from motab_train.planning.caches import cache_tokens
from motab_train.planning.memory import SAMPLED_SEQUENCES, Job
from motab_train.planning.shape import ModelShape

# Lengths are log-normal, as reasoning models' are, and cut at max_length.
MEDIAN_LENGTH = 0.4  # as a share of max_length
_LENGTH_SPREAD = 0.7  # the standard deviation of a length's logarithm
_QUANTILES = [(index + 0.5) / 16 for index in range(16)]  # stand in for a whole distribution
BACKTRACK_RATE = 0.5  # unless the recipe has a target. A breach is as likely anywhere.
_STEP_TOKENS = 64

_CACHE_FILL = 0.7  # on average
_WAVE_TAIL = 4  # how much emptier a cache is where both caches keep every monitored prefix
_READINGS = 2  # of a monitored prefix, as simulated, by a teacher that has its own GPUs

_HOST_LINK = 10e9  # bytes a second, between a GPU and its host
_HOST_ADAM = 0.5e9  # parameters a second, on a node's CPUs
_DISK = 1e9  # bytes a second, when an engine loads its weights
_START_SECONDS = 60  # the rest of an engine's start

# Where engines swap, a student writes in turns. The lengths are shares of the longest answer.
_FIRST_TURN = 1 / 4
_TURN_GROWTH = 4
_TURN_ENDS = [1 / 2**power for power in range(7, 0, -1)]  # a survey chooses among these
_TURN_COST = 0.1  # of the students' time: a turn's last batches are small, and ranks wait

_Estimate = tuple[dict[str, float], list[str]]  # seconds by phase, and the assumptions behind them


@dataclass(frozen=True)
class Device:
    description: str
    flops: float
    bandwidth: float


GPU = Device("each GPU sustains 125 TFLOP/s and 1.2 TB/s (40% and 60% of an A100)", 125e12, 1.2e12)
_CPU = Device("each host sustains 100 GFLOP/s and 10 GB/s", 100e9, 10e9)


class _Case(NamedTuple):
    """A kind of trajectory."""

    weight: float  # how common it is
    handover: int  # the tokens after which the teacher takes over; `length` if it never does
    length: int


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
        return GPU if self.job.machine.cuda else _CPU

    def reading(self, start: float, end: float) -> float:
        """A prefill of the tokens between these positions is bound by FLOPs."""
        model = self.model
        attention = 4 * model.layers * model.heads * model.head_size
        flops = 2 * model.active_parameters + attention * model.attended((start + end) / 2)
        return (end - start) * flops / self.device.flops / self.devices

    def writing(self, start: float, end: float) -> float:
        """A decoding step reads the weights once for its whole batch."""
        context = max(1.0, (start + end) / 2)
        size = self.job.dtype_bytes
        batch = max(1.0, min(self.sequences, self.held / context))
        cache = self.model.kv_bytes_per_token(size, self.tp) * self.model.attended(context)
        weights = self.model.weight_bytes(size, self.tp) / batch
        moved = (end - start) * self.tp * (weights + cache)
        return max(self.reading(start, end), moved / self.device.bandwidth / self.devices)


def run_seconds(job: Job, trajectories: int, responses: int) -> _Estimate:
    """A round's phases, then the totals. `responses` are those of one evaluation."""
    recipe = job.recipe
    seconds, assumptions = round_seconds(job, trajectories)
    seconds["one round"] = sum(seconds.values())
    whole = len(job.rounds) * seconds["one round"]
    if responses:
        student_tokens, _ = cache_tokens(job)
        longest = recipe.eval.max_tokens or job.max_length
        seconds["one evaluation"] = _answering(job, responses, student_tokens, longest)
        evaluations = len(job.rounds) + (job.rounds.start == 1)
        whole += evaluations * seconds["one evaluation"]
        assumptions.append(f"there are {evaluations} evaluations of {responses:,} responses")
    if recipe.eval.patience:
        assumptions.append("eval.patience ends nothing early")
    if recipe.synthesis.pass_rate:
        assumptions.append("synthesis.pass_rate keeps every question")
    return seconds | {"the whole run": whole}, assumptions


def round_seconds(job: Job, trajectories: int) -> _Estimate:
    """One round, with all the teachers."""
    jobs = list(job.by_teacher.values())
    if len(jobs) == 1:
        return estimate(job, trajectories, *cache_tokens(job))
    seconds: dict[str, float] = defaultdict(float)
    assumptions = []
    share = math.ceil(trajectories / len(jobs))
    for each in jobs:
        own, assumed = estimate(replace(each, training=False), share, *cache_tokens(each))
        assumptions += assumed
        if each.teacher:
            weights = each.teacher.weight_bytes(job.dtype_bytes)
            own["loading the teachers"] = _START_SECONDS + weights / _DISK
        for phase, time in own.items():
            seconds[phase] += time
    if job.training:
        seconds["training"] = _training(job, trajectories)
    assumptions.append(
        "the teachers have equal shares of the questions, and each round loads each in "
        f"{_START_SECONDS} s and a second for each GB"
    )
    return dict(seconds), list(dict.fromkeys(assumptions))


def estimate(
    job: Job, trajectories: int, student_kv_tokens: int, teacher_kv_tokens: int
) -> _Estimate:
    """One round with one teacher."""
    recipe = job.recipe
    answers = trajectories * job.work.candidates
    student = _student_engine(job, student_kv_tokens, answers)
    teacher = _teacher_engine(job, teacher_kv_tokens, answers) if job.teacher else None
    if teacher and job.teacher_gpus:
        per_answer = _side_by_side(job, student, teacher)
    else:
        per_answer = _synthesis(job, student, teacher)
    seconds = {phase: answers * time for phase, time in per_answer.items()}
    if job.work.attempts or recipe.synthesis.reuse:  # the student's text is there already
        seconds.pop("student writing", None)
        seconds.pop("less their overlap", None)
    if job.work.attempts:
        seconds["attempts"] = _answering(job, trajectories, student_kv_tokens, job.max_length)
    if job.work.monitors and recipe.motab.calibrates and teacher:
        count = min(trajectories, recipe.motab.calibration_samples)
        writing = _answering(job, count, student_kv_tokens, job.max_length)
        scoring = count * fmean(teacher.reading(0, length) for length in _lengths(job))
        seconds["calibration"] = scoring if job.work.attempts else writing + scoring
    if job.training:
        seconds["training"] = _training(job, trajectories)

    cases = list(_cases(job))
    mean = sum(case.weight * case.length for case in cases)
    teacher_share = 1 - sum(case.weight * case.handover for case in cases) / mean
    assumptions = [
        student.device.description,
        f"lengths are long-tailed, with a mean of {mean:,.0f} tokens, and the teacher writes "
        f"{teacher_share:.0%} of them",
        "start-up, checkpoints and communication are left out",
    ]
    if recipe.teacher.url:
        assumptions.append("the remote teacher's time is left out")
    return {phase: time for phase, time in seconds.items() if time}, assumptions


def per_round(recipe: Recipe, questions: int) -> int:
    """A round's trajectories."""
    settings = recipe.synthesis
    return min(questions, settings.questions_per_round or questions) * settings.samples_per_question


def length_at(quantile: float, max_length: int) -> int:
    share = MEDIAN_LENGTH * math.exp(_LENGTH_SPREAD * NormalDist().inv_cdf(quantile))
    return max(1, int(max_length * min(1.0, share)))


def longest_answer(job: Job) -> int:
    return min(job.max_length, job.work.max_tokens or job.max_length)


def turn_end(written: int, max_tokens: int, ends: Sequence[float] | None = None) -> int:
    """Where a student stops for the teacher, if each turn costs both engines their caches.

    Short turns compute the prefixes again and again; long ones write on past a breach.
    `ends` are shares of `max_tokens`, chosen for the breaches that a survey found.
    """
    if ends is not None:
        stops = (int(end * max_tokens) for end in ends)
        return next((stop for stop in stops if stop > written), max_tokens)
    return min(max_tokens, max(1, int(max_tokens * _FIRST_TURN), int(written * _TURN_GROWTH)))


def surveyed_turn_ends(job: Job, surveyed: Sequence[tuple[int, int]]) -> tuple[float, ...] | None:
    """For `turn_end`. A surveyed answer is its tokens up to its breach or end, and its length."""
    if not (job.swaps and surveyed):
        return None
    student_tokens, teacher_tokens = cache_tokens(job)
    student = _student_engine(job, student_tokens, math.inf)
    teacher = _teacher_engine(job, teacher_tokens, math.inf)
    cases = [_Case(1.0, handover, length) for handover, length in surveyed]
    return _best_ends(student, teacher, cases)


def _student_engine(job: Job, kv_tokens: int, answers: float) -> _Engine:
    devices = job.ranks if job.machine.cuda else job.machine.nodes
    sequences = min(SAMPLED_SEQUENCES, _in_flight(job, answers))
    return _Engine(job.student, job, 1, devices, _held(job, kv_tokens), sequences)


def _teacher_engine(job: Job, kv_tokens: int, answers: float) -> _Engine:
    assert job.teacher
    per_node = job.teachers_per_node * job.teacher_tp if job.machine.cuda else 1
    devices = job.machine.nodes * per_node
    sequences = min(SAMPLED_SEQUENCES, _in_flight(job, answers) * job.ranks_per_teacher)
    return _Engine(job.teacher, job, job.teacher_tp, devices, _held(job, kv_tokens), sequences)


def _in_flight(job: Job, answers: float) -> float:
    """On one rank."""
    return min(job.recipe.synthesis.max_in_flight, answers / job.ranks)


def _held(job: Job, kv_tokens: int) -> float:
    awake_together = not (job.swaps or job.teacher_gpus)
    if job.work.monitors and awake_together:
        return kv_tokens * _CACHE_FILL / _WAVE_TAIL
    return kv_tokens * _CACHE_FILL


def _lengths(job: Job) -> list[int]:
    longest = longest_answer(job)
    return [min(length_at(quantile, job.max_length), longest) for quantile in _QUANTILES]


def _cases(job: Job) -> Iterator[_Case]:
    """Their weights sum to 1."""
    recipe = job.recipe
    share = job.work.teacher_share if job.teacher or recipe.teacher.url else 0
    rate = recipe.motab.target_backtrack_rate or BACKTRACK_RATE
    for length in _lengths(job):
        if job.work.monitors and share:
            yield _Case((1 - rate) / len(_QUANTILES), length, length)
            for breach in _QUANTILES:
                yield _Case(rate / len(_QUANTILES) ** 2, int(breach * length), length)
        else:
            yield _Case((1 - share) / len(_QUANTILES), length, length)
            yield _Case(share / len(_QUANTILES), 0, length)


def _best_ends(student: _Engine, teacher: _Engine, cases: Sequence[_Case]) -> tuple[float, ...]:
    """A stop saves the text past a breach before it, and has both engines read the rest again."""
    max_length = student.job.max_length

    @cache
    def writing(end: float) -> float:
        return student.writing(0, end)

    turn_cost = _TURN_COST * sum(case.weight * writing(case.length) for case in cases)

    @cache
    def cheapest_after(start: float) -> tuple[float, tuple[float, ...]]:
        """The seconds and the further ends, for the answers still unbreached at `start`."""
        prefix = start * max_length
        left = [case for case in cases if case.handover > prefix]
        rereading = student.reading(0, prefix) + teacher.reading(0, prefix)
        rereading *= sum(case.weight for case in left)

        def ending_by(end: float) -> float:
            ended = (case for case in left if case.handover <= end)
            return rereading + sum(case.weight * writing(min(case.length, end)) for case in ended)

        ways: list[tuple[float, tuple[float, ...]]] = [(ending_by(max_length), ())]
        for end in _TURN_ENDS:
            if end > start:
                later_seconds, later_ends = cheapest_after(end)
                seconds = ending_by(end * max_length) + turn_cost + later_seconds
                ways.append((seconds, (end, *later_ends)))
        return min(ways)

    _, ends = cheapest_after(0)
    return ends


def _synthesis(job: Job, student: _Engine, teacher: _Engine | None) -> dict[str, float]:
    """Seconds for one trajectory."""
    work = job.work
    cases = list(_cases(job))
    in_turns = job.swaps and work.monitors
    ends = None
    if in_turns and teacher and job.recipe.motab.calibrates:
        ends = _best_ends(student, teacher, cases)  # as its survey will

    seconds: dict[str, float] = defaultdict(float)
    for weight, handover, length in cases:
        written = handover
        turn_starts = []  # each is a prefix that both engines read again
        if in_turns:
            written = 0
            while written < handover:
                turn_starts.append(written)
                written = min(length, turn_end(written, job.max_length, ends))
        rereading = sum(student.reading(0, prefix) for prefix in turn_starts)
        seconds["student writing"] += weight * (student.writing(0, written) + rereading)
        if work.student_scores:
            seconds["student scoring"] += weight * student.reading(0, length)
        if teacher:
            read = sum(teacher.reading(0, prefix) for prefix in [*turn_starts, handover])
            if job.teacher_gpus and work.monitors:  # a prefix that waits is the first to be evicted
                read *= _READINGS
            if job.swaps and not work.few_turns:  # every step is a turn
                read = length / _STEP_TOKENS * teacher.reading(0, length / 2)
            seconds["teacher scoring"] += weight * read
            seconds["teacher writing"] += weight * teacher.writing(handover, length)
    return seconds


def _side_by_side(job: Job, student: _Engine, teacher: _Engine) -> dict[str, float]:
    """Seconds for one trajectory, when the teacher has GPUs of its own.

    A share of its cache keeps the monitored prefixes. That share limits the students' batches, and
    is lost to the teacher's own. The faster side waits for the slower, so a bisection finds the
    share at which the two are level.
    """
    if job.work.monitors:
        low, high = 0.0, 1.0
        for _ in range(6):
            share = (low + high) / 2
            prefixes = share * teacher.held / job.ranks_per_teacher
            limited_student = replace(student, held=min(student.held, prefixes))
            limited_teacher = replace(teacher, held=(1 - share) * teacher.held)
            seconds = _synthesis(job, limited_student, limited_teacher)
            if _spent_by("student", seconds) > _spent_by("teacher", seconds):
                low = share
            else:
                high = share
    else:
        seconds = _synthesis(job, student, teacher)
    overlap = min(_spent_by("student", seconds), _spent_by("teacher", seconds))
    return seconds | {"less their overlap": -overlap}


def _spent_by(role: str, seconds: dict[str, float]) -> float:
    return sum(time for phase, time in seconds.items() if phase.startswith(role))


def _answering(job: Job, responses: int, student_kv_tokens: int, longest: int) -> float:
    """Seconds for the students alone to write that many responses."""
    student = replace(_student_engine(job, 0, responses), held=_CACHE_FILL * student_kv_tokens)
    lengths = [length_at(quantile, longest) for quantile in _QUANTILES]
    return responses * fmean(student.writing(0, length) for length in lengths)


def _training(job: Job, trajectories: int) -> float:
    student = _student_engine(job, kv_tokens=0, answers=1)  # only its FLOPs matter
    settings = job.recipe.train
    lengths = _lengths(job)
    # The mean over the rounds, since the first have fewer to replay.
    rounds = fmean(min(round - 1, settings.replay) + 1 for round in job.rounds)
    mixed = settings.mix.share if settings.mix.path else 0
    if job.work.monitors and job.recipe.motab.stitch == "both":
        trajectories += int(
            trajectories * (job.recipe.motab.target_backtrack_rate or BACKTRACK_RATE)
        )
    samples = trajectories * (rounds + mixed) * settings.epochs
    if settings.tokens_per_round:
        samples = settings.tokens_per_round / fmean(lengths)
    # The backward pass costs two forward passes, or one if the weights need no gradient.
    passes = 2 if settings.lora else 3
    if settings.gradient_checkpointing:
        passes += 1
    seconds = samples * passes * fmean(student.reading(0, length) for length in lengths)
    if job.offload == "optimizer":
        packs = samples * fmean(lengths) / job.max_length
        trained = job.trained_parameters
        seconds += packs / job.ranks * 4 * trained / job.ranks / _HOST_LINK
        steps = packs / (settings.global_batch_size or PAPER_BATCH_SIZE)
        seconds += steps * trained / job.machine.nodes / _HOST_ADAM
    return seconds
