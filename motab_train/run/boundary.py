"""Keeping the teacher at work: a round's boundary, and an early look at what it does."""

import logging
import random
from collections.abc import Sequence
from pathlib import Path

from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.errors import RunError
from motab_train.grading.grader import Grader
from motab_train.methods import Method, find_method
from motab_train.methods.protocols import PAPER
from motab_train.planning.timing import surveyed_turn_ends
from motab_train.run.engines import Engines
from motab_train.run.setup import Setup
from motab_train.run.synthesis import write_trajectories
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory, parse_trajectory, read_trajectories
from motab_train.synthesis import calibration
from motab_train.synthesis.calibration import has_own_boundary, survey_under, traces_under
from motab_train.synthesis.dispatch import Pilot
from motab_train.synthesis.writer import Assignment, assignments

log = logging.getLogger(__name__)
LOW_RATE, HIGH_RATE = 0.02, 0.9
_FEWEST, _MOST = 32, 100  # trajectories in the first look, which takes a quarter of a small round


def sample(setup: Setup, round: int) -> list[Assignment]:
    """`motab.calibration_samples` trajectories, on as many different questions as there are."""
    wanted, questions = setup.recipe.motab.calibration_samples, setup.questions
    if asked := setup.recipe.synthesis.questions_per_round:
        wanted = min(wanted, asked * setup.recipe.synthesis.samples_per_question)
    draw = random.Random(f"{setup.recipe.seed}/calibration/{round}")
    chosen = draw.sample(questions, min(wanted, len(questions)))
    each = min(wanted // len(chosen), setup.recipe.synthesis.samples_per_question)
    return assignments(chosen, each)


def survey_path(folder: Path, setup: Setup) -> Path:
    return folder / (f"survey-{setup.entry}.jsonl" if setup.entry else "survey.jsonl")


def survey(
    engines: Engines, setup: Setup, grader: Grader, method: Method, path: Path, round: int
) -> None:
    scoring = survey_under(method.decisions or PAPER)
    write_trajectories(
        engines, setup, grader, path, sample(setup, round), scoring, round, "calibration"
    )


def calibrated(
    engines: Engines, setup: Setup, grader: Grader, method: Method, round: int
) -> Recipe:
    """The recipe with this round's gamma0 and alpha."""
    recipe, run, world = setup.recipe, setup.run, engines.world
    alpha, target = recipe.motab.alpha, recipe.motab.target_backtrack_rate
    if target is None or not method.monitors:
        return recipe
    path = survey_path(run.round(round) / "calibration", setup)
    survey(engines, setup, grader, method, path, round)
    traces = world.on_main(lambda: traces_under(method, recipe, read_trajectories(path)))
    choice = calibration.choose(
        traces, alpha, target, setup.lowers_alpha and not has_own_boundary(method)
    )
    lowered = f" (no gamma0 reaches the target at alpha={alpha:g})" * (choice.alpha < alpha)
    log.info(
        "Round %d%s uses gamma0=%.4g and alpha=%g%s, for a backtrack rate near %.0f%%.",
        *(
            round,
            f" ({setup.entry})" if setup.entry else "",
            choice.gamma0,
            choice.alpha,
            lowered,
            100 * choice.rate,
        ),
    )
    if reason := calibration.why_missed(traces, choice, target):
        log.warning("motab.target_backtrack_rate=%g cannot be met: %s.", target, reason)
    recipe = with_values(recipe, {"motab.gamma0": choice.gamma0, "motab.alpha": choice.alpha})
    if not world.on_main(run.trajectories(round).exists):
        advice, rate = "Change motab.target_backtrack_rate", choice.rate_by_value
        world.on_main(lambda: _judge(run, recipe, round, rate, len(traces), advice))
    return recipe


def turn_ends(setup: Setup, method: Method, round: int) -> Sequence[float] | None:
    """Where the students stop for the teacher, given the survey's breaches. No text changes."""
    recipe, motab = setup.recipe, setup.recipe.motab
    if not (setup.plan.job.swaps and method.monitors and motab.target_backtrack_rate):
        return None
    surveyed = []
    for t in read_trajectories(survey_path(setup.run.round(round) / "calibration", setup)):
        breach = traces_under(method, recipe, [t])[0].breach(motab.gamma0, motab.alpha)
        read = (breach and t.steps[breach - 1].end) or len(t.token_ids)
        surveyed.append((read - t.prompt_length, len(t.token_ids) - t.prompt_length))
    return surveyed_turn_ends(setup.plan.job, surveyed)


def pilot(setup: Setup, method: Method, round: int, jobs: int) -> Pilot:
    def look_at(lines: list[bytes]) -> None:
        first = [parse_trajectory(line, str(setup.run.round(round))) for line in lines]
        look(setup.run, setup.recipe, round, first, method)

    return Pilot(first_look(setup.recipe, jobs, method), look_at)


def first_look(recipe: Recipe, jobs: int, method: Method | None = None) -> list[int]:
    """The jobs to finish before the others. Taking the first to finish would favour short ones."""
    if not (method or find_method(recipe.method)).monitors or recipe.motab.target_backtrack_rate:
        return []
    count = min(jobs, max(_FEWEST, min(_MOST, jobs // 4)))
    if jobs < 2 * count:  # a second batch would cost more than the look could save
        count = jobs
    return [n * jobs // count for n in range(count)]


def look(
    run: RunDir,
    recipe: Recipe,
    round: int,
    first: Sequence[Trajectory],
    method: Method | None = None,
) -> None:
    """Warns of an idle or an overbearing teacher, or stops the round."""
    rate = sum(t.breached_by_value for t in first) / len(first)
    target = max(calibration.DEFAULT_TARGET, recipe.motab.min_backtrack_rate)
    method = method or find_method(recipe.method)
    traces = traces_under(method, recipe, first)
    choice = calibration.choose(traces, recipe.motab.alpha, target, not has_own_boundary(method))
    advice = (
        f"Their scores suggest motab.gamma0={choice.gamma0:.3g} motab.alpha={choice.alpha:g}, for "
        f"{'at least' if choice.rate < rate else 'about'} {choice.rate:.0%}; or set "
        "motab.target_backtrack_rate"
    )
    _judge(run, recipe, round, rate, len(first), advice)


def _judge(run: RunDir, recipe: Recipe, round: int, rate: float, count: int, advice: str) -> None:
    seen = f"{rate:.0%} of round {round}'s first {count} trajectories breach by value"
    if rate < (least := recipe.motab.min_backtrack_rate):
        run.mark_idle(round)
        raise RunError(
            f"The run stops: {seen}, which is under motab.min_backtrack_rate={least:g}. {advice}. "
            "Nothing is lost: run the command again with another boundary, or with "
            "motab.min_backtrack_rate=0 to go on as it is."
        )
    run.idle_mark(round).unlink(missing_ok=True)
    if rate < LOW_RATE and not recipe.motab.breach_on_wrong:
        log.warning("Only %s, so the backtrack rate is too low to teach much. %s.", seen, advice)
    elif rate < LOW_RATE:
        log.warning("Only %s, so the backtrack rate rests on wrong answers. %s.", seen, advice)
    elif rate > HIGH_RATE:
        log.warning("%s, a backtrack rate that may teach doubt at every step. %s.", seen, advice)
