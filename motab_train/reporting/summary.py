"""The few lines that the terminal gets for each phase."""

import logging
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping

from motab_train.config.settings import Recipe
from motab_train.reporting.show import trajectory_lines
from motab_train.reporting.verdict import best_in_words, best_round, setbacks, times_in_words
from motab_train.store.reader import Rows, by_round
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory

log = logging.getLogger(__name__)

_EXAMPLE_CHARACTERS = 1200
_TARGET_TOLERANCE = 0.1  # how far a backtrack rate may be from its target without a warning
_FAR_MORE = 0.3  # corrected answers than wrong ones, as a share of all
_SCORE = re.compile(r"eval/[^/]+/pass@1")
_TEACHER_METRIC = re.compile(r"synthesis/teachers/([^/]+)/(.+)")
# By the metric that counts the cases.
_SYNTHESIS_WARNINGS = {
    "teacher_context_cuts": "%d trajectories were cut where the teacher's context ends.",
    "grading_failures": "For %d answers the grader failed or timed out, or the gold is bad.",
    "ungraded": "%d trajectories have no answer for motab.breach_on_wrong to check.",
}


def by_teacher(row: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """Each teacher's part of a row, under the names that a lone teacher's metrics have."""
    parts: dict[str, dict[str, float]] = {}
    for key, value in row.items():
        match = _TEACHER_METRIC.fullmatch(key)
        if match:
            teacher, metric = match.groups()
            parts.setdefault(teacher, {})[f"synthesis/{metric}"] = value
    return {name: part for name, part in parts.items() if part.get("synthesis/trajectories") != 0}


def say_stage(rounds: range, method: str) -> None:
    span = f"Round {rounds[0]}" if len(rounds) == 1 else f"Rounds {rounds[0]} to {rounds[-1]}"
    log.info("%s: a stage of %s, with an optimiser and a schedule of its own.", span, method)


def say_attempts(round: int, row: Mapping[str, float], recipe: Recipe) -> None:
    values = _without_prefix(row)
    line = f"{values['attempts']:,} answers"
    if "attempt_accuracy" in values:
        line += f", {values['attempt_accuracy']:.0%} right"
    if recipe.synthesis.pass_rate:
        line += f"; synthesis.pass_rate keeps {values['kept_questions']:,} question(s)"
    log.info("Round %d attempts: %s.", round, line)


def say_synthesis(
    round: int,
    row: Mapping[str, float],
    filtered: Counter[str],
    recipe: Recipe,
    was_written: bool = False,
) -> None:
    values = _without_prefix(row)
    teachers = {name: _without_prefix(part) for name, part in by_teacher(row).items()}
    monitored = any("gamma0" in part for part in (values, *teachers.values()))
    origin = "written earlier" if was_written else ""
    if recipe.synthesis.reuse:
        origin = f"from {recipe.synthesis.reuse}"
    log.info("Round %d synthesis: %s.", round, _describe(values, monitored, recipe, origin))
    for name, part in teachers.items():
        log.info("  Teacher %s: %s.", name, _describe(part, monitored, recipe, origin))
    if filtered:
        log.info("  Not trained on: %s.", reasons(filtered))
    for name, warning in _SYNTHESIS_WARNINGS.items():
        if values.get(name):
            log.warning(warning, values[name])
    target = recipe.motab.target_backtrack_rate
    rates = [part["backtrack_rate"] for part in teachers.values() or [values]]
    if monitored and target and any(abs(rate - target) > _TARGET_TOLERANCE for rate in rates):
        log.warning(
            "The round missed motab.target_backtrack_rate=%g. Unless the calibration said why, "
            "its sample was unlike the round: raise motab.calibration_samples.",
            target,
        )


def _without_prefix(row: Mapping[str, float]) -> dict[str, float]:
    return {name.removeprefix("synthesis/"): value for name, value in row.items()}


def _describe(values: Mapping[str, float], monitored: bool, recipe: Recipe, origin: str) -> str:
    origin = origin or f"in {values['seconds']:.0f} s"
    line = (
        f"{values['trajectories']:,} trajectories {origin}, "
        f"{values['mean_length']:,.0f} tokens each, {values['finished_rate']:.0%} finished"
    )
    if "accuracy" in values:
        line += f", {values['accuracy']:.0%} of the samples end right"
    if monitored or values["backtrack_rate"]:
        line += f", {values['backtrack_rate']:.0%} corrected"
        if recipe.motab.breach_on_wrong:
            line += f" ({values['value_breach_rate']:.0%} by value)"
        if values["self_revision_rate"]:
            line += (
                f". The student revised itself in {values['self_revision_rate']:.0%}; "
                f"{values['breach_on_revision_share']:.0%} of breaches were on such a step"
            )
    return line


def say_why_corrected(round: int, rows: Rows) -> None:
    """Where the teacher corrects far more answers than the student gets wrong."""
    rate = by_round(rows, "synthesis/backtrack_rate").get(round, 0)
    scores = [
        value
        for row in rows
        for name, value in row.items()
        if (name == "synthesis/attempt_accuracy" and row["round"] == round)
        or (_SCORE.fullmatch(name) and row["round"] == round - 1)
    ]
    if scores and rate > 1 - min(scores) + _FAR_MORE:
        log.info(
            "  The student was %.0f%% right, and yet %.0f%% are corrected: a breach is a step that "
            "the teacher finds unlikely, which need not be wrong.",
            100 * min(scores),
            100 * rate,
        )


def reasons(filtered: Counter[str]) -> str:
    return ", ".join(f"{count:,} ({reason})" for reason, count in filtered.most_common())


def say_example(trajectories: Iterable[Trajectory], revision_text: str) -> None:
    """Shows the first corrected trajectory that is short enough to read."""
    for trajectory in trajectories:
        shown = trajectory.question + trajectory.text + (trajectory.after_breach or "")
        if trajectory.breach and trajectory.finished and len(shown) < _EXAMPLE_CHARACTERS:
            lines = trajectory_lines(trajectory, revision_text, repr)
            log.info("A corrected trajectory:\n%s", textwrap.indent("\n".join(lines), "  "))
            return


def say_training(round: int, rows: Rows) -> None:
    losses = [row["train/loss"] for row in rows if row["round"] == round and "train/loss" in row]
    if losses:
        first, last = losses[0], losses[-1]
        log.info(
            "Round %d training: %d step(s), loss %.3f to %.3f.", round, len(losses), first, last
        )


def say_evaluation(when: str, name: str, scores: Mapping[str, float]) -> None:
    low, high = 100 * scores["pass@1_low"], 100 * scores["pass@1_high"]
    line = f"accuracy on {name} is {scores['pass@1']:.1%} (95% interval {low:.1f} to {high:.1f})"
    for metric in ("pass@4", "pass@8"):
        if metric in scores:
            line += f", {metric} {scores[metric]:.1%}"
    line += f"; {scores['cut_by_length']:.0%} never end"
    if "mean_length" in scores:
        line += (
            f", {scores['mean_length']:,.0f} tokens and {scores['revisions']:.2f} revisions each"
        )
    log.info("%s: %s.", when, line)
    if scores.get("timeouts"):
        log.warning("%s: grading timed out on %d responses.", name, scores["timeouts"])


def say_setbacks(round: int, rows: Rows) -> None:
    found = setbacks(rows, round)
    if found:
        log.warning(
            "Round %d has left the student clearly worse: %s. Read its responses in the report.",
            round,
            "; ".join(found),
        )


def say_best(rows: Rows, run: RunDir, final: int, validation: str | None) -> None:
    """The closing summary: where the time went, and the best round. `final` is in `final/`."""
    times = times_in_words(rows)
    if times:
        log.info("Time: %s.", times)
    best = best_round(rows, validation, final)
    if best is None:
        return
    round, _ = best
    if round == 0:
        log.warning("%s", best_in_words(rows, validation, final))
        return
    student = run.path / "final" if round == final else run.student(round)
    log.info("%s See %s.", best_in_words(rows, validation, final), student)
