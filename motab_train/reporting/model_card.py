"""The README.md of `final/`. It may be published, so it names no local folder and no server."""

import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from motab_train.config.settings import Recipe
from motab_train.reporting.verdict import best_in_words
from motab_train.store.reader import benchmark_name
from motab_train.utils.secrets import redact

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_HEADLINE = re.compile(r"eval/([^/]+)/(pass@\d+|\w+_level_(?:strict|loose))")
_TEACHER_TOKENS = re.compile(r"synthesis/teacher_(prompt|scored|generated)_tokens")

_LOADING = """\
## Use

```python
from transformers import {loader}, AutoTokenizer

path = "final"  # this folder, or its name on the Hub
tokenizer = AutoTokenizer.from_pretrained(path{options})
model = {loader}.from_pretrained(path{options})
```"""


def model_card(
    recipe: Recipe, rows: Sequence[dict[str, float]], loader: str = "AutoModelForCausalLM"
) -> str:
    student = recipe.student.model
    front: dict[str, object] = {
        "library_name": "transformers",
        "pipeline_tag": "text-generation",
        "tags": ["motab-train", "distillation"],
    }
    if _is_hub_name(student):
        front["base_model"] = student
    facts = {
        "Student": f"`{_public(student)}`",
        "Method": f"`{_last_part(recipe.method)}`",
        "Teacher": _teachers(recipe, rows),
        "Data": f"`{_public(recipe.data.path)}`",
        "Rounds": recipe.rounds,
    }
    best = best_in_words(rows, recipe.eval.validation and benchmark_name(recipe.eval.validation))
    sections = [
        f"---\n{yaml.safe_dump(front, sort_keys=False)}---",
        f"# {_last_part(student)}, trained with motab-train",
        "\n".join(f"- {name}: {value}" for name, value in facts.items()),
        _evaluation(rows, recipe.rounds),
        best and f"These weights are those after round {recipe.rounds}. {best}",
        _LOADING.format(
            loader=loader, options=", trust_remote_code=True" if recipe.trust_remote_code else ""
        ),
    ]
    return "\n\n".join(filter(None, sections)) + "\n"


def _is_hub_name(name: str) -> bool:
    """`models/student` has the shape of one too, so what is on disk decides."""
    return bool(_HUB_NAME.fullmatch(name)) and not Path(name).exists()


def _last_part(name: str) -> str:
    return Path(redact(name)).name or Path(name).resolve().name


def _public(name: str) -> str:
    return name if _is_hub_name(name) else _last_part(name)


def _teachers(recipe: Recipe, rows: Sequence[dict[str, float]]) -> str:
    rounds = [row for row in rows if "synthesis/trajectories" in row]
    if rounds and not any(_TEACHER_TOKENS.fullmatch(key) for row in rounds for key in row):
        return "none"
    further = (f"`{_public(one.model)}` ({name})" for name, one in recipe.teachers.items())
    return ", ".join([_teacher(recipe), *further])


def _teacher(recipe: Recipe) -> str:
    if not recipe.teacher.model:
        return "none"
    if recipe.teacher.model == "self":
        if recipe.teacher.ema is not None:
            return f"a moving average of the student ({recipe.teacher.ema:g} a round)"
        return "the student itself" + (", renewed each round" if recipe.teacher.refresh else "")
    return f"`{_public(recipe.teacher.model)}`"


def _evaluation(rows: Sequence[dict[str, float]], last: int) -> str:
    scores: dict[tuple[str, str], dict[float, float]] = {}
    for row in rows:
        for key, value in row.items():
            if row.get("round") in (0, last) and (match := _HEADLINE.fullmatch(key)):
                scores.setdefault((match[1], match[2]), {})[row["round"]] = value
    if not scores:
        return ""
    lines = [f"| benchmark | metric | before training | after round {last} |", "|---|---|---|---|"]
    for (benchmark, metric), by_round in scores.items():
        before, after = (f"{by_round[n]:.1%}" if n in by_round else "-" for n in (0, last))
        lines.append(f"| {benchmark} | {metric} | {before} | {after} |")
    return "## Evaluation\n\n" + "\n".join(lines)
