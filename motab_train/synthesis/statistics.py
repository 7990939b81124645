"""What a file of trajectories says about its round."""

from collections import Counter
from collections.abc import Iterable

from motab_train.config.settings import Recipe
from motab_train.store.trajectory import Trajectory


def revision_mark(recipe: Recipe) -> str:
    """As much of the revision text as one step can hold."""
    head, delimiter, _ = recipe.motab.revision_text.partition(recipe.synthesis.step_delimiter)
    return head + delimiter


def summarize(
    trajectories: Iterable[Trajectory], recipe: Recipe, seconds: float
) -> tuple[dict[str, float], Counter[str]]:
    """The `synthesis/` metrics, and the reasons for which samples were filtered out."""
    n: Counter[str] = Counter()
    tokens: Counter[str] = Counter()
    filtered: Counter[str] = Counter()
    mark, values, entropies = revision_mark(recipe), 0.0, 0.0
    for t in trajectories:
        revises = [bool(mark.strip()) and s.author == "student" and mark in s.text for s in t.steps]
        scored = [step for step in t.steps if step.value is not None]
        own = sum(step.revised for step in t.steps)
        n.update(by_value=t.breached_by_value, accepted=own)
        tokens.update(t.tokens)
        filtered.update([t.filtered] if t.filtered else [])
        n.update(all=1, finished=t.finished, revised=own > 0 or any(revises), scored=len(scored))
        n.update(length=len(t.token_ids), trained=t.trained_tokens, steps=len(t.steps))
        n.update(teacher_steps=sum(step.author == "teacher" for step in t.steps))
        values += sum(step.value or 0 for step in scored)
        entropies += sum(step.entropy or 0 for step in scored)
        if t.breach and t.backtrack:
            n.update(breaches=1, breach=t.breach, depth=t.breach - t.backtrack)
            n.update(empty_corrections=t.finished and not (t.correction or "").strip())
            n.update(on_revision=revises[t.breach - 1])
    generated = tokens["student_generated"] + tokens["teacher_generated"]
    discarded = tokens["student_generated"] - tokens["student_kept"]
    always = {
        "trajectories": n["all"],
        "seconds": seconds,
        "trained_tokens": n["trained"],
        "filtered": filtered.total(),
        "empty_corrections": n["empty_corrections"],
        "discarded_tokens": discarded,
        "breach_on_revision_share": n["on_revision"] / max(1, n["breaches"]),
        "ungraded": tokens.pop("ungraded", 0),
        "teacher_tool_calls": tokens.pop("teacher_tool_calls", 0),
        "teacher_context_cuts": tokens.pop("teacher_context_cuts", 0),
        "grading_failures": tokens.pop("grading_timeout", 0) + tokens.pop("grading_bad_gold", 0),
    }
    ratios = {
        "backtrack_rate": (n["breaches"], n["all"]),
        "value_breach_rate": (n["by_value"], n["all"]),
        "accepted_revisions": (n["accepted"], n["all"]),
        "self_revision_rate": (n["revised"], n["all"]),
        "finished_rate": (n["finished"], n["all"]),
        "mean_length": (n["length"], n["all"]),
        "mean_breach": (n["breach"], n["breaches"]),
        "mean_backtrack_depth": (n["depth"], n["breaches"]),
        "mean_value": (values, n["scored"]),
        "mean_entropy": (entropies, n["scored"]),
        "teacher_step_share": (n["teacher_steps"], n["steps"]),
        "discarded_share": (discarded, generated),
        "teacher_prefill_ratio": (tokens["teacher_prefill"], tokens["teacher_needed"]),
        "tokens_per_second": (generated, seconds),
    }
    for role in ("student", "teacher"):
        asked = tokens[f"{role}_prompt"]
        ratios[f"{role}_cache_hit_rate"] = (asked - tokens[f"{role}_prefill"], asked)
        ratios[f"{role}_tokens_per_second"] = (tokens[f"{role}_generated"], seconds)
    metrics = always | {name: a / b for name, (a, b) in ratios.items() if b}
    metrics |= {f"{name}_tokens": count for name, count in tokens.items()}
    return {f"synthesis/{name}": value for name, value in metrics.items()}, filtered
