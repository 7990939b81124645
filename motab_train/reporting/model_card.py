"""The README.md of `final/`. It may be published, so it names no local folder and no server."""

import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from motab_train.config.recipe import Stage, stages_of
from motab_train.config.settings import Recipe
from motab_train.data.question import ROW_FIELD
from motab_train.reporting.verdict import best_in_words
from motab_train.store.reader import Rows, benchmark_name
from motab_train.utils.console import one_line
from motab_train.utils.secrets import redact

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_HEADLINE = re.compile(r"eval/([^/]+)/(pass@\d+|\w+_level_(?:strict|loose))")
_TEACHER_TOKENS = re.compile(r"synthesis/teacher_(prompt|scored|generated)_tokens")

_HINTS = {
    "answer": "the answer",
    "solution": "a worked solution",
    "attempt": "the student's attempt",
    "feedback": "the grader's feedback",
    "right_attempt": "a right attempt",
}

_LOADING = """\
## Use

```python
from transformers import {loader}, AutoTokenizer

path = "final"  # this folder, or its name on the Hub
tokenizer = AutoTokenizer.from_pretrained(path{options})
model = {loader}.from_pretrained(path{options})
```"""


def model_card(
    recipe: Recipe, rows: Rows, loader: str, final: int | None = None, stages: Sequence[Stage] = ()
) -> str:
    """`loader` names the class of transformers that loads the student, after the round `final`."""
    final = recipe.rounds if final is None else final
    stages = stages or stages_of(recipe)
    stages = [stage for stage in stages if stage.first_round <= max(1, final)]
    student = recipe.student.model
    front: dict[str, object] = {
        "library_name": "transformers",
        "pipeline_tag": "text-generation",
        "tags": ["motab-train", "distillation"],
    }
    if _is_hub_name(student):
        front["base_model"] = student
    facts = {"Student": f"`{_public(student)}`"}
    if len(stages) == 1:
        facts |= _facts(stages[0], rows) | {"Rounds": str(final)}
    else:
        for number, stage in enumerate(stages, 1):
            own = "; ".join(f"{name.lower()} {text}" for name, text in _facts(stage, rows).items())
            rounds = f"rounds {stage.first_round} to {min(final, stage.recipe.rounds)}"
            facts[f"Stage {number}, {rounds}"] = own
    validation = recipe.eval.validation
    best = best_in_words(rows, benchmark_name(validation) if validation else None, final)
    options = ", trust_remote_code=True" if recipe.trust_remote_code else ""
    sections = [
        f"---\n{yaml.safe_dump(front, sort_keys=False)}---",
        f"# {_last_part(student)}, trained with motab-train",
        "\n".join(f"- {name}: {value}" for name, value in facts.items()),
        _evaluation(rows, final),
        f"These weights are those after round {final}. {one_line(best)}" if best else "",
        _LOADING.format(loader=loader, options=options),
    ]
    return "\n\n".join(filter(None, sections)) + "\n"


def _facts(stage: Stage, rows: Rows) -> dict[str, str]:
    recipe = stage.recipe
    teachers = _teachers(recipe, [row for row in rows if row.get("round") in stage.rounds])
    if recipe.synthesis.reuse:
        teachers = f"that of `{_last_part(recipe.synthesis.reuse)}`, whose samples were reused"
    facts = {
        "Method": f"`{_last_part(recipe.method)}`",
        "Teacher": teachers,
        "Data": f"`{_public(recipe.data.path)}`",
    }
    hints = _hints(recipe) if teachers != "none" else []
    return facts | ({"The teacher was also shown": ", ".join(hints)} if hints else {})


def _hints(recipe: Recipe) -> list[str]:
    """What the teachers' prompts have, and the student's has not. Their wording may be private."""
    hints = [
        words for name, words in _HINTS.items() if any(t.shows(name) for t in recipe.all_teachers)
    ]
    prompts = [teacher.prompt or recipe.data.prompt for teacher in recipe.all_teachers]
    columns = {*ROW_FIELD.findall(" ".join(prompts))} - {*ROW_FIELD.findall(recipe.data.prompt)}
    hints += [f"the column `{one_line(column)}`" for column in sorted(columns)]
    has_own_prompt = any(prompt != recipe.data.prompt for prompt in prompts)
    return hints or (["a prompt of its own"] if has_own_prompt else [])


def _is_hub_name(name: str) -> bool:
    """`models/student` has the shape of one too, so what is on disk decides."""
    return bool(_HUB_NAME.fullmatch(name)) and not Path(name).exists()


def _last_part(name: str) -> str:
    return one_line(Path(redact(name)).name or Path(name).resolve().name)


def _public(name: str) -> str:
    return name if _is_hub_name(name) else _last_part(name)


def _teachers(recipe: Recipe, rows: Rows) -> str:
    rounds = [row for row in rows if "synthesis/trajectories" in row]
    if rounds and not any(_TEACHER_TOKENS.fullmatch(key) for row in rounds for key in row):
        return "none"
    further = (f"`{_public(one.model)}` ({name})" for name, one in recipe.teachers.items())
    return ", ".join([_teacher(recipe), *further])


def _teacher(recipe: Recipe) -> str:
    teacher = recipe.teacher
    if not teacher.model:
        return "none"
    if teacher.model != "self":
        return f"`{_public(teacher.model)}`"
    if teacher.ema is not None:
        return f"a moving average of the student ({teacher.ema:g} a round)"
    if teacher.refresh:
        return "the student itself, renewed each round"
    return "the student itself"


def _evaluation(rows: Rows, last: int) -> str:
    scores: dict[tuple[str, str], dict[float, float]] = {}
    for row in rows:
        if row.get("round") not in (0, last):
            continue
        for key, value in row.items():
            match = _HEADLINE.fullmatch(key)
            if match:
                benchmark, metric = match.groups()
                scores.setdefault((benchmark, metric), {})[row["round"]] = value
    if not scores:
        return ""
    lines = [f"| benchmark | metric | before training | after round {last} |", "|---|---|---|---|"]
    for (benchmark, metric), by_round in scores.items():
        before = _percent(by_round.get(0))
        after = _percent(by_round.get(last))
        name = one_line(benchmark).replace("|", "\\|")
        lines.append(f"| {name} | {metric} | {before} | {after} |")
    return "## Evaluation\n\n" + "\n".join(lines)


def _percent(score: float | None) -> str:
    return "-" if score is None else f"{score:.1%}"
