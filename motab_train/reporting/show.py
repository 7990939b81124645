"""`show`: trajectories and graded answers as text to read. It changes nothing in the run."""

import json
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from motab_train.errors import UserError
from motab_train.reporting.excerpt import is_stitched, is_trained, tail_text
from motab_train.store.reader import Answer, RunResult, read_answers
from motab_train.store.trajectory import Trajectory
from motab_train.utils.console import printable

_INDENT = 12


class _Entry(NamedTuple):
    ids: tuple[str, str]  # its own, and its question's
    wrong: bool
    lines: Iterator[str]  # made only if it is printed


def show(
    run: Path,
    round: int | None = None,
    benchmark: str | None = None,
    wrong: bool = False,
    id: str | None = None,
    limit: int = 10,
    details: bool = False,
) -> None:
    """Prints the last round by default. `id` is an entry's own, or its question's."""
    if limit < 1:
        raise UserError("--limit must be at least 1.")
    result = RunResult(run)
    result.require_recipe()
    if benchmark is not None:
        name, round, path = result.find_answers(benchmark, round)
        entries = _answer_entries(path)
        subject = f"answers to {name} in round {round}"
        being_wrong = "are wrong"
    else:
        round = _choose_round(result, round)
        entries = _trajectory_entries(result, round, details)
        subject = f"trajectories of round {round}"
        if round not in result.trajectory_files():
            subject += " so far"
        being_wrong = "have a breach or were filtered out"

    total = found = 0
    id_exists = False
    for entry in entries:
        total += 1
        if id is not None and id not in entry.ids:
            continue
        id_exists = True
        if wrong and not entry.wrong:
            continue
        found += 1
        if found <= limit:
            print(printable("\n".join(entry.lines)), end="\n\n")
    if benchmark is None:
        result.require_all_trajectories(round, total)
    if id is not None and not id_exists:
        raise UserError(
            f"None of the {subject} has the id '{id}'. Leave out --id to see their ids."
        )

    conditions = []
    if id:
        conditions.append(f"have the id {id}")
    if wrong:
        conditions.append(being_wrong)
    closing = f"{total:,} {subject}."
    if conditions:
        closing = f"{found:,} of the {total:,} {subject} {' and '.join(conditions)}."
    if found > limit:
        closing += f" These are the first {limit:,}; --limit shows more."
    print(printable(closing))


def _choose_round(run: RunResult, round: int | None) -> int:
    rounds = run.rounds_with_trajectories()
    if not rounds:
        raise UserError(f"{run.path} has no trajectories yet. Run `train` or `synthesize` first.")
    if round is None:
        return rounds[-1]
    if round not in rounds:
        choices = ", ".join(map(str, rounds))
        raise UserError(
            f"{run.path} has no trajectories in round {round}. Give --round: {choices}."
        )
    return round


def _answer_entries(path: Path) -> Iterator[_Entry]:
    for answer in read_answers(path):
        ids = answer["id"], answer["question_id"]
        yield _Entry(ids, not answer["correct"], _answer_lines(answer))


def _answer_lines(answer: Answer) -> Iterator[str]:
    verdict = "right" if answer["correct"] else "wrong"
    if not answer["finished"]:
        verdict += ", never ended"
    yield f"== {answer['id']} (question {answer['question_id']}): {verdict}"
    texts = {
        "question": answer.get("question"),
        "response": answer["response"],
        "read as": answer.get("extracted"),
        "reference": answer.get("answer"),
    }
    for label, text in texts.items():
        if text is not None:
            yield _field(label, _block(text))


def _trajectory_entries(run: RunResult, round: int, details: bool) -> Iterator[_Entry]:
    several_teachers = any(key.startswith("teachers.") for key in run.settings())
    revision_text = run.revision_text(round)
    for trajectory in run.trajectories_so_far(round):
        lines = _lines_with_heading(trajectory, revision_text, several_teachers)
        yield _Entry(
            ids=(trajectory.id, trajectory.question_id),
            wrong=bool(trajectory.breach or trajectory.filtered),
            lines=chain(lines, _details(trajectory)) if details else lines,
        )


def _lines_with_heading(
    trajectory: Trajectory, revision_text: str, several_teachers: bool
) -> Iterator[str]:
    facts = []
    if several_teachers:
        facts.append(f"teacher {trajectory.teacher or 'default'}")
    tokens = len(trajectory.token_ids) - trajectory.prompt_length
    facts.append(f"{trajectory.trained_tokens:,} of {tokens:,} tokens trained on")
    if trajectory.twin:
        facts.append(f"and {trajectory.forms()[-1].trained_tokens:,} in its twin")
    if trajectory.correct is not None:
        facts.append("right" if trajectory.correct else "wrong")
    if not trajectory.finished:
        facts.append("cut short")
    if trajectory.filtered:
        facts.append(f"filtered out: {trajectory.filtered}")
    yield f"== {trajectory.id} (question {trajectory.question_id}): {', '.join(facts)}"
    yield from trajectory_lines(trajectory, revision_text, _block)
    if trajectory.answer is not None:
        yield _field("reference", _block(trajectory.answer))


def _details(trajectory: Trajectory) -> Iterator[str]:
    if trajectory.teacher_prompt is not None:
        yield _field("teacher saw", _block(trajectory.teacher_prompt))
    for name, value in trajectory.extra.items():
        yield _field(f"{name} ", _block(json.dumps(value, ensure_ascii=False)))


def trajectory_lines(
    trajectory: Trajectory, revision_text: str, quote: Callable[[str], str]
) -> Iterator[str]:
    """The question, each step, and what follows the steps. `quote` formats each text."""
    yield _field("question", quote(trajectory.question))
    for number, step in enumerate(trajectory.steps, 1):
        parts = [quote(step.text), *_step_notes(trajectory, number)]
        yield _field(f"step {number}", "  ".join(parts))
        if step.revised:
            yield _field("revision", f"{quote(revision_text)}  (the student's own)")
    if trajectory.after_breach:
        yield _field("went on", f"{quote(trajectory.after_breach)}  (graded wrong, and left out)")
    tail = tail_text(trajectory)
    if trajectory.correction is not None:
        if revision_text and trajectory.steps and is_stitched(trajectory, revision_text):
            yield _field("revision", quote(revision_text))
        yield _field("correction", f"{quote(tail)}  (from step {trajectory.backtrack})")
    elif tail:
        yield _field("text", quote(tail))


def _step_notes(trajectory: Trajectory, number: int) -> Iterator[str]:
    step = trajectory.steps[number - 1]
    if step.value is not None:
        yield f"V {_against_boundary(step.value, step.boundary)}"
    if number == trajectory.breach:
        yield "breach, for a wrong answer" if trajectory.breach_cause == "answer" else "breach"
    if step.withdrawn:
        yield "withdrawn"
    is_explained = number == trajectory.breach or step.withdrawn or trajectory.filtered
    if not (is_explained or is_trained(step, trajectory.loss_spans)):
        yield "not trained"
    if step.author == "teacher":
        yield "by the teacher"


def _against_boundary(value: float, boundary: float | None) -> str:
    """With as many decimals as show which is the smaller."""
    if boundary is None:
        return f"{value:.2f}"
    if value >= boundary:
        return f"{value:.2f} >= {boundary:.2f}"
    places = next((n for n in range(2, 17) if f"{value:.{n}f}" != f"{boundary:.{n}f}"), 17)
    return f"{value:.{places}f} < {boundary:.{places}f}"


def _field(label: str, text: str) -> str:
    return f"{label:<{_INDENT}}{text}"


def _block(text: str) -> str:
    """Indents the later lines. A text with nothing to see is quoted."""
    return text.rstrip("\n").replace("\n", "\n" + " " * _INDENT) or repr(text)
