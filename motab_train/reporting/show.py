"""`show`: trajectories and graded answers as text to read. It changes nothing in the run."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from motab_train.errors import UserError
from motab_train.reporting.excerpt import is_stitched, tail_text
from motab_train.store.reader import Answer, find_answers, open_runs, read_answers
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import StepRecord, Trajectory, parse_trajectory

_INDENT = 12
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def show(
    run: Path,
    round: int | None = None,
    benchmark: str | None = None,
    wrong: bool = False,
    id: str | None = None,
    limit: int = 10,
) -> None:
    """Prints the last round by default. `id` is an entry's own, or its question's."""
    if limit < 1:
        raise UserError("--limit must be at least 1.")
    (opened,) = open_runs([run])
    if benchmark is not None:
        name, round, path = find_answers(run, benchmark, round)
        what, kind = f"answers to {name} in round {round}", "are wrong"
        entries = (
            ((a["id"], a["question_id"]), not a["correct"], _answer_lines(a))
            for a in read_answers(path)
        )
    else:
        round = _choose_round(run, round)
        what, kind = f"trajectories of round {round}", "have a breach or were filtered out"
        what += "" if round in opened.trajectories else " so far"
        several = any(key.startswith("teachers.") for key in opened.settings)
        revision = opened.revision_text
        entries = (
            ((t.id, t.question_id), bool(t.breach or t.filtered), _lines(t, revision, several))
            for t in _trajectories(RunDir(run), round)
        )
    total = found = named = 0
    for ids, is_wrong, lines in entries:
        total += 1
        named += id in ids
        if (id is None or id in ids) and (is_wrong or not wrong):
            found += 1
            if found <= limit:  # a model's text must not steer the terminal
                print(_UNPRINTABLE.sub(lambda m: ascii(m[0])[1:-1], "\n".join(lines)), end="\n\n")
    if id is not None and not named:
        raise UserError(f"None of the {what} has the id '{id}'. Leave out --id to see their ids.")
    which = (f" have the id {id}" if id else "") + " and" * bool(id and wrong) + f" {kind}" * wrong
    more = f" These are the first {limit:,}; --limit shows more." * (found > limit)
    print(
        f"{found:,} of the {total:,} {what}{which}.{more}" if which else f"{total:,} {what}.{more}"
    )


def _files(run: RunDir, round: int) -> list[Path]:
    whole = run.trajectories(round)
    parts = (path for path in run.round(round).glob("*.jsonl") if path.stat().st_size)
    return [whole] if whole.exists() else sorted(parts)


def _choose_round(run: Path, round: int | None) -> int:
    numbers = (path.name.removeprefix("round_") for path in run.glob("round_*"))
    rounds = sorted(int(n) for n in numbers if n.isdecimal() and _files(RunDir(run), int(n)))
    if not rounds:
        raise UserError(f"{run} has no trajectories yet. Run `train` or `synthesize` first.")
    if round not in (None, *rounds):
        choices = ", ".join(map(str, rounds))
        raise UserError(f"{run} has no trajectories in round {round}. Give --round: {choices}.")
    return round or rounds[-1]


def _trajectories(run: RunDir, round: int) -> Iterator[Trajectory]:
    seen = set()
    for path in _files(run, round):
        with path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                if line.endswith(b"\n"):  # or it is still being written
                    trajectory = parse_trajectory(line, f"{path}, line {number},")
                    if trajectory.id not in seen:  # a merged file and its parts overlap briefly
                        seen.add(trajectory.id)
                        yield trajectory


def _block(text: str) -> str:
    return text.rstrip("\n").replace("\n", "\n" + " " * _INDENT) or repr(text)


def _field(label: str, text: str) -> str:
    return f"{label:<{_INDENT}}{text}"


def _answer_lines(a: Answer) -> Iterator[str]:
    verdict = ("right" if a["correct"] else "wrong") + ", never ended" * (not a["finished"])
    yield f"== {a['id']} (question {a['question_id']}): {verdict}"
    fields = {"question": "question", "response": "response", "read as": "extracted"}
    for label, key in (fields | {"reference": "answer"}).items():
        if a.get(key) is not None:
            yield _field(label, _block(a[key]))


def _lines(t: Trajectory, revision_text: str, several_teachers: bool) -> Iterator[str]:
    facts = [
        f"teacher {t.teacher or 'default'}" * several_teachers,
        f"{t.trained_tokens:,} of {len(t.token_ids) - t.prompt_length:,} tokens trained on",
        "cut short" * (not t.finished),
        f"filtered out: {t.filtered}" * bool(t.filtered),
    ]
    yield f"== {t.id} (question {t.question_id}): {', '.join(filter(None, facts))}"
    yield from trajectory_lines(t, revision_text, _block)
    if t.answer is not None:
        yield _field("reference", _block(t.answer))


def trajectory_lines(
    t: Trajectory, revision_text: str, quote: Callable[[str], str]
) -> Iterator[str]:
    yield _field("question", quote(t.question))
    for number, step in enumerate(t.steps, 1):
        breach = "breach" + ", for a wrong answer" * (t.breach_cause == "answer")
        notes = [
            _score(step),
            breach * (number == t.breach),
            "withdrawn" * step.withdrawn,
            "by the teacher" * (step.author == "teacher"),
        ]
        yield _field(f"step {number}", "  ".join(filter(None, [quote(step.text), *notes])))
        if step.revised:
            yield _field("revision", f"{quote(revision_text)}  (the student's own)")
    if t.after_breach:
        yield _field("went on", f"{quote(t.after_breach)}  (graded wrong, and left out)")
    if t.correction is not None:
        if revision_text and t.steps and is_stitched(t, revision_text):
            yield _field("revision", quote(revision_text))
        yield _field("correction", f"{quote(t.correction)}  (from step {t.backtrack})")
    elif tail := tail_text(t):
        yield _field("text", quote(tail))


def _score(step: StepRecord) -> str:
    if step.value is None or step.boundary is None:
        return "" if step.value is None else f"V {step.value:.2f}"
    return f"V {step.value:.2f} {'<' if step.value < step.boundary else '>='} {step.boundary:.2f}"
