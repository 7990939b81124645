"""What can be found wrong with a run's folder, keys and questions, by the tokenizers alone."""

import json
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.config.settings import Recipe
from motab_train.data import Question, fill_prompt, matches, require_columns, require_gradable
from motab_train.errors import UserError
from motab_train.methods import Method
from motab_train.methods.keys import unread_keys
from motab_train.store.overwriting import refuse_foreign, refuse_run_files
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory

if TYPE_CHECKING:
    from motab_train.chat import ChatModel
    from motab_train.run.setup import Setup

log = logging.getLogger(__name__)

_OF_A_RUN = (
    "questions.jsonl", "recipe.yaml", "mix.jsonl", "shipped_recipes.json", "report.html",
    "checkpoints", "final", "round_[0-9]*",
)  # fmt: skip


def check_folder(run: RunDir, verb: str) -> None:
    refuse_run_files(run.path)  # such as another run's final/
    if theirs := _foreign(run, verb):
        raise UserError(
            f"{run.path} holds {', '.join(path.name for path in theirs[:5])}, which this run did "
            "not write and which would be overwritten. Choose another output_dir."
        )


def _foreign(run: RunDir, verb: str) -> list[Path]:
    info = run.info()
    if verb in ("calibrate", "analyze"):
        name, mark = (
            ("calibration", '"gamma0"') if verb == "calibrate" else ("analysis", '"student"')
        )
        refuse_foreign(run.path / f"{name}.json", mark)
        return []
    if info is not None:
        card = run.path / "final" / "README.md"
        ours = info.finished_rounds or (card.is_file() and b"motab-train" in card.read_bytes())
        return [] if ours else list(run.path.glob("final"))
    names = () if verb == "eval" else _OF_A_RUN
    paths = [path for name in names for path in sorted(run.path.glob(name))]
    return paths + [run.metrics] * (run.metrics.exists() and not _is_from_eval(run.metrics))


def _is_from_eval(metrics: Path) -> bool:
    try:
        rows = [json.loads(line) for line in metrics.read_bytes().splitlines()]
        scores = all(name.startswith("eval/") for row in rows for name in row)
    except (ValueError, TypeError, AttributeError, OSError):
        return False
    return scores and (metrics.parent / "eval").is_dir()


def routes(recipe: Recipe, questions: Sequence[Question]) -> dict[int, str]:
    """The first entry of `teachers` that matches, by position. The others are `teacher`'s."""
    found: dict[int, str] = {}
    for name, entry in recipe.teachers.items():
        rows = [question.row for question in questions]
        require_columns(rows, entry.where, recipe.data.path, f"teachers.{name}.where")
        own = [n for n, q in enumerate(questions) if n not in found and matches(q.row, entry.where)]
        if not own:
            raise UserError(
                f"teachers.{name}.where ({entry.where}) matches no question that an earlier entry "
                "has not taken. Correct it, or remove the entry."
            )
        found |= dict.fromkeys(own, name)
    if recipe.teachers:
        counts = Counter(found.get(n, "`teacher`") for n in range(len(questions)))
        log.info(
            "Questions by teacher: %s.", ", ".join(f"{n:,} for {t}" for t, n in counts.items())
        )
    return found


def check_keys(method: Method, recipe: Recipe) -> None:
    if unread := unread_keys(method, recipe):
        log.warning(
            "With method=%s, these keys have no effect: %s.", recipe.method, ", ".join(unread)
        )
    for warning in method.warnings(recipe):
        log.warning("%s", warning)
    if recipe.loss.kind == "cross_entropy":
        return
    if not method.needs_teacher:
        raise UserError(
            f"loss.kind={recipe.loss.kind} needs a teacher, and method={recipe.method} has none. "
            "Use cross_entropy."
        )
    from motab_train.training.divergences import load_loss  # imports torch

    load_loss(method.loss(recipe))


def check_answers(method: Method, recipe: Recipe, questions: Sequence[Question]) -> None:
    if recipe.grader:
        return
    bare = [q.id for q in questions if q.answer is None]
    needed = method.needs_answers(recipe) or recipe.motab.drop_wrong
    wanted = method.monitors and recipe.motab.breach_on_wrong
    if bare and needed:
        raise UserError(
            f"This recipe grades its samples, but {len(bare):,} questions have no answer: "
            f"{some(bare)}. Set data.answer_column or grader, or remove those questions."
        )
    if bare and wanted:
        log.warning("%d questions have no answer for motab.breach_on_wrong to check.", len(bare))
    if needed or wanted:
        require_gradable(questions, recipe.data.path)


def check_pair(method: Method, recipe: Recipe, student: "ChatModel", teacher: "ChatModel") -> None:
    soft = recipe.loss.kind != "cross_entropy"
    needs = (
        f"method={recipe.method}" if method.needs_same_tokens else f"loss.kind={recipe.loss.kind}"
    )
    if not (soft or method.needs_same_tokens):
        return
    if student.tokenizer.get_vocab() != teacher.tokenizer.get_vocab():
        raise UserError(
            f"{needs} needs a shared vocabulary, and the student's and the teacher's differ. "
            f"Choose two models of one family, or another {needs.partition('=')[0]}."
        )
    if (
        method.needs_same_tokens
        and student.format.reasoning_close != teacher.format.reasoning_close
    ):
        raise UserError(
            f"{needs} compares the models token by token, so both or neither must "
            "think. Give them the same `format`, or choose another teacher."
        )


def usable(setup: "Setup") -> list[tuple[int, Question]]:
    """The questions that leave room for an answer. Every prompt is rendered, to fail early."""
    from motab_train.synthesis.writer import teacher_message

    student, longest = setup.chat("student"), setup.plan.max_length
    taught = {entry: setup.taught_by(entry) for entry in setup._entries}
    teachers = {entry: own.chat("teacher") for entry, own in taught.items() if own.uses_teacher}

    def fits(number: int, question: Question) -> bool:
        message, entry = fill_prompt(setup.recipe.data.prompt, question), setup.routes.get(number)
        if len(student.prompt(message, question.history).ids) >= longest:
            return False
        if not setup.uses_teacher:
            return True
        own, teacher = taught[entry], teachers[entry]
        prompt = teacher.prompt(teacher_message(own.recipe, question), question.history)
        return len(prompt.ids) < min(own.plan.teacher_context, teacher.context_length)

    fitting = [fits(*numbered) for numbered in setup.questions]
    if long := [q.id for (_, q), ok in zip(setup.questions, fitting, strict=True) if not ok]:
        problem = (
            f"{len(long):,} of {len(fitting):,} questions are too long for max_length "
            f"({longest:,}) or for the teacher's context"
        )
        if len(long) == len(fitting):
            raise UserError(f"{problem}. Raise max_length.")
        log.warning("%s, and are skipped: %s.", problem, some(long))
    return [numbered for numbered, ok in zip(setup.questions, fitting, strict=True) if ok]


def mixed_samples(recipe: Recipe, chat: "ChatModel") -> list[Trajectory]:
    """The conversations of `train.mix`, as samples whose reply is trained."""
    from motab_train.chat.replies import reply_ids
    from motab_train.data import read_conversations

    samples, long, path = [], [], recipe.train.mix.path
    conversations = read_conversations(path, recipe.data.encoding) if path else []
    for number, (question, reply) in enumerate(conversations):
        prompt = chat.prompt(question.question, question.history).ids
        if len(ids := [*prompt, *reply_ids(chat, reply)]) > recipe.max_length:
            long.append(question.id)
            continue
        samples.append(
            Trajectory(
                id=f"mix-{number}",
                question_id=question.id,
                round=0,
                method="mix",
                question=question.question,
                token_ids=ids,
                prompt_length=len(prompt),
                loss_spans=[(len(prompt), len(ids))],
                text=reply,
                teacher_prompt=None,
                steps=[],
                finished=True,
            )
        )
    if path and not samples:
        raise UserError(f"train.mix.path: no conversation of {path} fits max_length. Raise that.")
    if long:
        log.warning(
            "train.mix: %d are too long for max_length, and are skipped: %s.", len(long), some(long)
        )
    return samples


def some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:5]) + (", ..." if len(ids) > 5 else "")
