"""A round's boundary: calibrating it, and checking early that the teacher has work under it."""

import logging
import math
import random
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from motab_train.config.recipe import with_values
from motab_train.errors import RunError
from motab_train.methods.keys import makes_attempts
from motab_train.planning.timing import surveyed_turn_ends
from motab_train.run.attempts import attempted
from motab_train.run.run import Run
from motab_train.run.synthesis import write_trajectories
from motab_train.store import migrations
from motab_train.store.trajectory import Trajectory, parse_trajectory, read_trajectories
from motab_train.synthesis import calibration
from motab_train.synthesis.dispatch import Pilot
from motab_train.synthesis.survey import Trace, has_own_boundary, surveying, traces
from motab_train.synthesis.writer import Assignment, assignments

log = logging.getLogger(__name__)

# Trajectories in the early check, which takes a quarter of a small round.
_FEWEST_CHECKED = 32
_MOST_CHECKED = 100


def calibrated(run: Run, round: int, jobs: Sequence[Assignment]) -> Run:
    """One teacher's part of the run, with the gamma0 and alpha that meet the target rate.

    `jobs` are that teacher's in the round.
    """
    recipe, method, world = run.recipe, run.method, run.world
    if not (method.monitors and recipe.motab.calibrates):
        return run
    folder = run.folder.round(round) / "calibration"
    surveyed = _among_attempts(run, jobs, round) if makes_attempts(method, recipe) else None
    path = write_survey(run, folder, round, surveyed)
    sample = world.on_main(lambda: traces(method, recipe, read_trajectories(path)))
    if not sample:  # the teacher could be asked about none
        return run
    target = recipe.motab.target_backtrack_rate
    if target is None:
        target = max(calibration.target_for(sample), recipe.motab.min_backtrack_rate)
    may_lower = migrations.lowers_alpha(run.record) and not has_own_boundary(method)
    choice = calibration.choose(sample, recipe.motab.alpha, target, may_lower)
    _say_choice(run, round, choice, sample)
    reason = calibration.why_missed(sample, choice, target)
    if reason:
        log.warning("A backtrack rate of %.0f%% cannot be met: %s.", 100 * target, reason)

    chosen = with_values(recipe, {"motab.gamma0": choice.gamma0, "motab.alpha": choice.alpha})
    run = replace(run, recipe=chosen)
    if not world.on_main(run.folder.trajectories(round).exists):
        advice = "Change motab.target_backtrack_rate"
        world.on_main(lambda: _check_rate(run, round, choice.rate_by_value, len(sample), advice))
    if not run.plan.job.swaps:
        return run
    return replace(run, turn_ends=world.on_main(lambda: _turn_ends(run, path)))


def write_survey(
    run: Run, folder: Path, round: int, jobs: Sequence[Assignment] | None = None
) -> Path:
    """Whole answers of the student's, scored by the teacher. Returns their file."""
    path = folder / (f"survey-{run.entry}.jsonl" if run.entry else "survey.jsonl")
    jobs = jobs or survey_assignments(run, folder, round)
    write_trajectories(run, path, jobs, surveying(run.method), round, "calibration")
    return path


def survey_assignments(run: Run, folder: Path, round: int) -> list[Assignment]:
    """`motab.calibration_samples` trajectories, on as many different questions as there are.

    If they need attempts, those are written in `folder`.
    """
    synthesis = run.recipe.synthesis
    wanted = run.recipe.motab.calibration_samples
    if synthesis.questions_per_round:
        wanted = min(wanted, synthesis.questions_per_round * synthesis.samples_per_question)
    draw = random.Random(f"{run.recipe.seed}/calibration/{round}")
    if not makes_attempts(run.method, run.recipe):
        chosen = draw.sample(run.questions, min(wanted, len(run.questions)))
        return assignments(chosen, min(wanted // len(chosen), synthesis.samples_per_question))
    each = synthesis.samples_per_question
    chosen = draw.sample(run.questions, min(math.ceil(wanted / each), len(run.questions)))
    path = folder / f"attempts-{run.entry or 'default'}.jsonl"
    return attempted(run, path, assignments(chosen, each), round)


def _among_attempts(run: Run, jobs: Sequence[Assignment], round: int) -> list[Assignment]:
    """The survey scores some of the round's own attempts, so the student writes nothing more."""
    if run.recipe.teacher.shows("right_attempt"):
        jobs = [job for job in jobs if job.right_attempt] or jobs
    draw = random.Random(f"{run.recipe.seed}/calibration/{round}")
    return draw.sample(jobs, min(run.recipe.motab.calibration_samples, len(jobs)))


def early_check(run: Run, round: int, jobs: int) -> Pilot | None:
    """Without a calibration, the jobs to finish first and the check of their backtrack rate.

    They are spread over the round, since taking the first to finish would favour short ones.
    """
    if not run.method.monitors or run.recipe.motab.calibrates:
        return None
    count = min(jobs, max(_FEWEST_CHECKED, min(_MOST_CHECKED, jobs // 4)))
    if jobs < 2 * count:  # a second batch would cost more than the check could save
        count = jobs

    def check(lines: list[bytes]) -> None:
        first = [parse_trajectory(line, str(run.folder.round(round))) for line in lines]
        asked = [trajectory for trajectory in first if "unasked" not in trajectory.tokens]
        if asked:
            _check_first(run, round, asked)

    return Pilot([n * jobs // count for n in range(count)], check)


def _say_choice(run: Run, round: int, choice: calibration.Choice, sample: Sequence[Trace]) -> None:
    alpha = run.recipe.motab.alpha
    verdicts = [trace.correct for trace in sample if trace.correct is not None]
    wrong = f" The student got {verdicts.count(False)} of {len(verdicts)} wrong."
    log.info(
        "Round %d%s uses gamma0=%.4g and alpha=%g%s, for a backtrack rate near %.0f%%.%s",
        round,
        f" ({run.entry})" if run.entry else "",
        choice.gamma0,
        choice.alpha,
        f" (no gamma0 reaches the target at alpha={alpha:g})" if choice.alpha < alpha else "",
        100 * choice.rate,
        wrong if verdicts else "",
    )


def _turn_ends(run: Run, survey: Path) -> Sequence[float] | None:
    """Where the students stop for the teacher, given the survey's breaches. No text changes."""
    motab = run.recipe.motab
    lengths = []  # of each response: as far as the teacher would read, and in all
    for trajectory in read_trajectories(survey):
        if "unasked" in trajectory.tokens:
            continue
        [trace] = traces(run.method, run.recipe, [trajectory])
        breach = trace.breach(motab.gamma0_so_far, motab.alpha)
        whole = len(trajectory.token_ids)
        read = trajectory.steps[breach - 1].end if breach else None
        lengths.append(
            ((read or whole) - trajectory.prompt_length, whole - trajectory.prompt_length)
        )
    return surveyed_turn_ends(run.plan.job, lengths)


def _check_first(run: Run, round: int, first: Sequence[Trajectory]) -> None:
    motab = run.recipe.motab
    rate = sum(trajectory.breached_by_value for trajectory in first) / len(first)
    target = max(calibration.DEFAULT_TARGET, motab.min_backtrack_rate)
    sample = traces(run.method, run.recipe, first)
    choice = calibration.choose(sample, motab.alpha, target, not has_own_boundary(run.method))
    advice = (
        f"Their scores suggest motab.gamma0={choice.gamma0:.3g} motab.alpha={choice.alpha:g}, for "
        f"{'at least' if choice.rate < rate else 'about'} {choice.rate:.0%}; or set "
        "motab.target_backtrack_rate"
    )
    _check_rate(run, round, rate, len(first), advice)


def _check_rate(run: Run, round: int, rate: float, count: int, advice: str) -> None:
    """Warns of a teacher that corrects next to nothing or nearly all, or stops the round."""
    motab = run.recipe.motab
    seen = f"{rate:.0%} of round {round}'s first {count} trajectories breach by value"
    if rate < motab.min_backtrack_rate:
        run.folder.mark_idle(round)
        raise RunError(
            f"The run stops: {seen}, which is under "
            f"motab.min_backtrack_rate={motab.min_backtrack_rate:g}. {advice}. "
            "Nothing is lost: run the command again with another boundary, or with "
            "motab.min_backtrack_rate=0 to go on as it is."
        )
    run.folder.idle_mark(round).unlink(missing_ok=True)
    if rate < calibration.LOW_RATE and not motab.breach_on_wrong:
        log.warning("Only %s, so the backtrack rate is too low to teach much. %s.", seen, advice)
    elif rate < calibration.LOW_RATE:
        log.warning("Only %s, so the backtrack rate rests on wrong answers. %s.", seen, advice)
    elif rate > calibration.HIGH_RATE + calibration.NEAR:
        log.warning("%s, a backtrack rate that may teach doubt at every step. %s.", seen, advice)
