"""What a file of trajectories says about its round."""

from collections import Counter
from collections.abc import Iterable

from motab_train.config.settings import Recipe
from motab_train.store.trajectory import Trajectory

_GRADING_FAILURES = ("timeout", "bad_gold", "error")


def summarize(
    trajectories: Iterable[Trajectory], recipe: Recipe, seconds: float
) -> tuple[dict[str, float], Counter[str]]:
    """The `synthesis/` metrics, and the reasons for which samples were filtered out."""
    counts: Counter[str] = Counter()
    tokens: Counter[str] = Counter()
    filtered: Counter[str] = Counter()
    values = entropies = 0.0
    for trajectory in trajectories:
        counts.update(_counts(trajectory, _revision_mark(recipe)))
        tokens.update(trajectory.tokens)
        if trajectory.filtered:
            filtered[trajectory.filtered] += 1
        scored = [step for step in trajectory.steps if step.value is not None]
        counts["scored"] += len(scored)
        values += sum(step.value or 0 for step in scored)
        entropies += sum(step.entropy or 0 for step in scored)

    generated = tokens["student_generated"] + tokens["teacher_generated"]
    discarded = tokens["student_generated"] - tokens["student_kept"]
    always = {
        "trajectories": counts["all"],
        "seconds": seconds,
        "trained_tokens": counts["trained"],
        "filtered": filtered.total(),
        "empty_corrections": counts["empty_corrections"],
        "discarded_tokens": discarded,
        "breach_on_revision_share": counts["on_revision"] / max(1, counts["breaches"]),
        "ungraded": tokens.pop("ungraded", 0),
        "teacher_tool_calls": tokens.pop("teacher_tool_calls", 0),
        "teacher_context_cuts": tokens.pop("teacher_context_cuts", 0),
        "grading_failures": sum(tokens.pop(f"grading_{cause}", 0) for cause in _GRADING_FAILURES),
    }
    monitored = counts["all"] - tokens.pop("unasked", 0)
    ratios = {
        "accuracy": (counts["correct"], counts["graded"]),
        "backtrack_rate": (counts["breaches"], max(1, monitored)),
        "value_breach_rate": (counts["by_value"], max(1, monitored)),
        "accepted_revisions": (counts["accepted"], counts["all"]),
        "self_revision_rate": (counts["revised"], counts["all"]),
        "finished_rate": (counts["finished"], counts["all"]),
        "mean_length": (counts["length"], counts["all"]),
        "mean_breach": (counts["breach"], counts["breaches"]),
        "mean_backtrack_depth": (counts["depth"], counts["breaches"]),
        "mean_value": (values, counts["scored"]),
        "mean_entropy": (entropies, counts["scored"]),
        "teacher_step_share": (counts["teacher_steps"], counts["steps"]),
        "discarded_share": (discarded, generated),
        "teacher_prefill_ratio": (tokens["teacher_prefill"], tokens["teacher_needed"]),
        "tokens_per_second": (generated, seconds),
    }
    for role in ("student", "teacher"):
        asked = tokens[f"{role}_prompt"]
        ratios[f"{role}_cache_hit_rate"] = (asked - tokens[f"{role}_prefill"], asked)
        ratios[f"{role}_tokens_per_second"] = (tokens[f"{role}_generated"], seconds)
    metrics = always | {name: part / whole for name, (part, whole) in ratios.items() if whole}
    metrics |= {f"{name}_tokens": count for name, count in tokens.items()}
    return {f"synthesis/{name}": value for name, value in metrics.items()}, filtered


def _revision_mark(recipe: Recipe) -> str:
    """As much of the revision text as one step can hold."""
    head, delimiter, _ = recipe.motab.revision_text.partition(recipe.synthesis.step_delimiter)
    return head + delimiter


def _counts(trajectory: Trajectory, revision_mark: str) -> dict[str, int]:
    steps = trajectory.steps
    # Whether each step is the student's and holds the revision text.
    revises = [
        bool(revision_mark.strip()) and step.author == "student" and revision_mark in step.text
        for step in steps
    ]
    accepted = sum(step.revised for step in steps)
    counts = {
        "all": 1,
        "finished": trajectory.finished,
        "length": len(trajectory.token_ids),
        "trained": sum(form.trained_tokens for form in trajectory.forms()),
        "graded": trajectory.correct is not None,
        "correct": bool(trajectory.correct),
        "steps": len(steps),
        "teacher_steps": sum(step.author == "teacher" for step in steps),
        "by_value": trajectory.breached_by_value,
        "accepted": accepted,
        "revised": accepted > 0 or any(revises),
    }
    if trajectory.breach and trajectory.backtrack:
        counts |= {
            "breaches": 1,
            "breach": trajectory.breach,
            "depth": trajectory.breach - trajectory.backtrack,
            "empty_corrections": trajectory.finished and not (trajectory.correction or "").strip(),
            "on_revision": revises[trajectory.breach - 1],
        }
    return {name: int(count) for name, count in counts.items()}
