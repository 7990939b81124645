"""The few lines that the terminal gets for each phase."""

import logging
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from motab_train.config.settings import Recipe
from motab_train.reporting import verdict
from motab_train.reporting.show import trajectory_lines
from motab_train.reporting.verdict import best_in_words, times_in_words
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory

log = logging.getLogger(__name__)


def by_teacher(row: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """Each teacher's part of a row, under the names that a lone teacher's metrics have."""
    parts: dict[str, dict[str, float]] = {}
    for key, value in row.items():
        if match := re.fullmatch(r"synthesis/teachers/([^/]+)/(.+)", key):
            parts.setdefault(match[1], {})[f"synthesis/{match[2]}"] = value
    return {name: part for name, part in parts.items() if part.get("synthesis/trajectories") != 0}


_EXAMPLE_CHARACTERS = 1200


def say_synthesis(
    round: int, row: Mapping[str, float], filtered: Counter[str], recipe: Recipe
) -> None:
    m = _under("synthesis/", row)
    teachers = {name: _under("synthesis/", part) for name, part in by_teacher(row).items()}
    monitored = any("gamma0" in part for part in (m, *teachers.values()))
    log.info("Round %d synthesis: %s.", round, _describe(m, monitored, recipe))
    for name, part in teachers.items():
        log.info("  Teacher %s: %s.", name, _describe(part, monitored, recipe))
    if filtered:
        log.info("  Not trained on: %s.", reasons(filtered))
    if cuts := m["teacher_context_cuts"]:
        log.warning("%d trajectories were cut where the teacher's context ends.", cuts)
    if empty := m["empty_corrections"]:
        log.warning(
            "In %d corrections the teacher ended its turn at once. They teach the student to stop; "
            "motab.drop_wrong filters out those that leave no right answer.",
            empty,
        )
    if failures := m["grading_failures"]:
        log.warning("%d answers timed out in grading, or had a gold that does not parse.", failures)
    if calls := m.get("teacher_tool_calls"):
        log.warning("The teacher stopped to call a tool %d times; those samples are cut.", calls)
    if ungraded := m.get("ungraded"):
        log.warning("%d trajectories have no answer for motab.breach_on_wrong to check.", ungraded)
    target = recipe.motab.target_backtrack_rate
    rates = [part["backtrack_rate"] for part in teachers.values() or [m]]
    if monitored and target and any(abs(rate - target) > 0.1 for rate in rates):
        log.warning(
            "The round missed motab.target_backtrack_rate=%g. Unless the calibration said why, "
            "its sample was unlike the round: raise motab.calibration_samples.",
            target,
        )


def _under(prefix: str, row: Mapping[str, float]) -> dict[str, float]:
    return {name.removeprefix(prefix): value for name, value in row.items()}


def _describe(m: Mapping[str, float], monitored: bool, recipe: Recipe) -> str:
    line = (
        f"{m['trajectories']:,} trajectories in {m['seconds']:.0f} s, "
        f"{m['mean_length']:,.0f} tokens each, {m['finished_rate']:.0%} finished"
    )
    if monitored or m["backtrack_rate"]:
        line += f", {m['backtrack_rate']:.0%} corrected"
        if recipe.motab.breach_on_wrong:
            line += f" ({m['value_breach_rate']:.0%} by value)"
        if m["self_revision_rate"]:
            line += (
                f". The student revised itself in {m['self_revision_rate']:.0%}; "
                f"{m['breach_on_revision_share']:.0%} of breaches were on such a step"
            )
    return line


def reasons(filtered: Counter[str]) -> str:
    return ", ".join(f"{count:,} ({reason})" for reason, count in filtered.most_common())


def say_example(trajectories: Iterable[Trajectory], revision_text: str) -> None:
    """Shows the first corrected trajectory that is short enough to read."""
    for t in trajectories:
        shown = t.question + t.text + (t.after_breach or "")
        if t.breach and t.finished and len(shown) < _EXAMPLE_CHARACTERS:
            lines = trajectory_lines(t, revision_text, repr)
            log.info("A corrected trajectory:\n%s", textwrap.indent("\n".join(lines), "  "))
            return


def say_training(round: int, rows: Sequence[Mapping[str, float]]) -> None:
    if losses := [r["train/loss"] for r in rows if r["round"] == round and "train/loss" in r]:
        log.info(
            "Round %d training: %d step(s), loss %.3f to %.3f.",
            *(round, len(losses), losses[0], losses[-1]),
        )


def say_evaluation(when: str, name: str, scores: Mapping[str, float]) -> None:
    others = "".join(
        f", pass@{k} {scores[f'pass@{k}']:.1%}" for k in (4, 8) if f"pass@{k}" in scores
    )
    shape = ""
    if "mean_length" in scores:
        shape = (
            f", {scores['mean_length']:,.0f} tokens and {scores['revisions']:.2f} revisions each"
        )
    log.info(
        "%s: accuracy on %s is %.1f%% (95%% interval %.1f to %.1f)%s; %.0f%% never end%s.",
        *(when, name, *(100 * scores[f"pass@1{end}"] for end in ("", "_low", "_high"))),
        *(others, 100 * scores["cut_by_length"], shape),
    )
    if scores.get("timeouts"):
        log.warning("%s: grading timed out on %d responses.", name, scores["timeouts"])


def say_setbacks(round: int, rows: verdict.Rows) -> None:
    if found := verdict.setbacks(rows, round):
        log.warning(
            "Round %d has left the student clearly worse: %s. Read its responses in the report.",
            *(round, "; ".join(found)),
        )


def say_best(rows: verdict.Rows, run: RunDir, rounds: int, validation: str | None = None) -> None:
    """The closing summary: where the time went, and the best round."""
    if times := times_in_words(rows):
        log.info("Time: %s.", times)
    if (best := verdict.best_round(rows, validation)) is None:
        return
    if best[0] == 0:
        log.warning("%s", best_in_words(rows, validation))
    else:
        where = run.path / "final" if best[0] == rounds else run.student(best[0])
        log.info("%s See %s.", best_in_words(rows, validation), where)
