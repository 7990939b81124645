"""Everything that can be found wrong before a model loads. It runs on rank 0 alone."""

import datetime
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.base import gpu
from motab_train.config.recipe import with_values
from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import Benchmark, load_benchmarks, overlap
from motab_train.evaluation.grading import Grader
from motab_train.methods import Method, find_method
from motab_train.planning import Plan, check_access, make_plan
from motab_train.planning.render import choices
from motab_train.questions import Question, fill_prompt, recipe_questions
from motab_train.run.first_release import benchmarks_as_first_asked, questions_as_first_read
from motab_train.run.resources import check_disk, check_shared_memory, this_machine
from motab_train.run.sources import built_in_name, located
from motab_train.store import continuity
from motab_train.store.run_dir import RunDir
from motab_train.training.kernels import choose_kernels

if TYPE_CHECKING:
    from motab_train.chat import ChatModel

log = logging.getLogger(__name__)
_chats: dict[str, "ChatModel"] = {}  # a large tokenizer takes seconds to load


class Verb(Enum):
    TRAIN = "train"
    SYNTHESIZE = "synthesize"
    EVAL = "eval"
    CALIBRATE = "calibrate"
    ANALYZE = "analyze"

    @property
    def owns_run(self) -> bool:
        """Whether it writes the rounds, and so must match the recipe that began them."""
        return self in (Verb.TRAIN, Verb.SYNTHESIZE)


@dataclass(frozen=True)
class Setup:
    """What every rank needs to know."""

    written: Recipe  # as the user named things
    recipe: Recipe  # with paths for the built-in names
    plan: Plan
    run: RunDir
    uses_teacher: bool
    questions: Sequence[tuple[int, Question]]  # with their positions, less those too long
    benchmarks: Sequence[Benchmark]
    date: datetime.date
    wandb_id: str

    def chat(self, role: str) -> "ChatModel":
        return _chat(self.recipe, role, self.date)


def uses_teacher(recipe: Recipe, verb: Verb) -> bool:
    return find_method(recipe.method).needs_teacher if verb.owns_run else verb is not Verb.EVAL


def placed(written: Recipe, verb: Verb) -> tuple[Recipe, Plan]:
    teacher = uses_teacher(written, verb)
    recipe = located(written, teacher=teacher, questions=verb is not Verb.EVAL)
    machine = this_machine((recipe.teacher.gpus or 0) if teacher else 0)
    return recipe, make_plan(recipe, machine, teacher=teacher, training=verb is Verb.TRAIN)


def check_fit(written: Recipe, verb: Verb) -> tuple[Recipe, Plan]:
    """Needs only the models' configs, and writes nothing."""
    if verb is Verb.EVAL and not written.eval.benchmarks:
        raise UserError("There is nothing to evaluate on. Add eval.benchmarks=[math500], say.")
    teacher = uses_teacher(written, verb)
    recipe, plan = placed(written, verb)
    if not plan.fits:
        raise UserError("\n".join(plan.problems))
    if plan.job.machine.cuda and plan.teachers_per_node and not plan.job.teacher_gpus:
        gpu.check_sharing()
    check_shared_memory(plan.job)
    check_disk(plan.job, RunDir(Path(recipe.output_dir).expanduser()))
    for choice in choices(plan.job):
        log.info("%s", choice)
    for note in plan.notes:
        log.warning("%s", note)
    check_access(recipe.student.model, "student.model")
    if teacher and not recipe.teacher.url:
        check_access(recipe.teacher_model, "teacher.model")
    return with_values(recipe, {"max_length": plan.max_length}), plan


def prepare(written: Recipe, recipe: Recipe, plan: Plan, verb: Verb) -> Setup | None:
    """Call with the folder locked. None means that the run has already finished."""
    if arguments := [*recipe.student.engine_args, *recipe.teacher.engine_args]:
        from motab_train.engines.engine import check_argument_names  # slow to import

        check_argument_names(arguments)
    run = RunDir(Path(recipe.output_dir).expanduser())
    written = with_values(written, {"max_length": plan.max_length})
    info = run.info()
    date = datetime.date.fromisoformat(info.date) if info else datetime.date.today()
    if verb.owns_run:
        continuity.check_recipe(run, written)
    questions = [] if verb is Verb.EVAL else _questions(written, recipe, run, verb)
    if verb is Verb.TRAIN and info and info.finished_rounds >= recipe.rounds:
        log.info("This run has finished: see %s. Raise `rounds` to extend it.", run.path / "final")
        return None
    if verb is Verb.TRAIN:
        _check_trainable(recipe, plan, run)
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        grader.check()
    teacher = uses_teacher(recipe, verb)
    usable = _usable(questions, recipe, plan, verb, date, teacher) if questions else []
    benchmarks = _benchmarks(recipe, run, verb)
    for benchmark in benchmarks:
        if both := overlap(questions, benchmark):
            log.warning(
                "%d training question(s) are also in the benchmark %s: %s.",
                *(len(both), benchmark.name, _some(both)),
            )
    if verb.owns_run:
        info = continuity.record(run, written, questions)
        date = datetime.date.fromisoformat(info.date)
        # With every round written, a teacher (or its server) need not be there any more.
        teacher &= not all(run.trajectories(n + 1).exists() for n in range(recipe.rounds))
    wandb_id = info.wandb_id if info else ""
    return Setup(written, recipe, plan, run, teacher, usable, benchmarks, date, wandb_id)


def _questions(written: Recipe, recipe: Recipe, run: RunDir, verb: Verb) -> list[Question]:
    kept = continuity.reusable_questions(run, written, recipe.data.path) if verb.owns_run else None
    if kept is not None:
        log.info("Using the questions kept in %s.", run.path)
        return kept
    read = partial(recipe_questions, recipe, built_in_name(written.data.path))
    if not verb.owns_run:
        return read()
    old = run.is_from_first_release()
    questions = questions_as_first_read(run, read, Path(recipe.data.path)) if old else read()
    continuity.check_questions(run, questions)
    return questions


def _benchmarks(recipe: Recipe, run: RunDir, verb: Verb) -> list[Benchmark]:
    if verb is Verb.TRAIN and run.is_from_first_release():
        return benchmarks_as_first_asked(run, recipe)
    return load_benchmarks(recipe) if verb in (Verb.TRAIN, Verb.EVAL) else []


def _check_trainable(recipe: Recipe, plan: Plan, run: RunDir) -> None:
    choose_kernels(recipe.train, plan.job.machine.cuda, plan.dtype)
    continuity.check_position(run, recipe.rounds)


def _chat(recipe: Recipe, role: str, date: datetime.date) -> "ChatModel":
    from motab_train.chat import ChatModel

    settings = getattr(recipe, role)
    model = recipe.teacher_model if role == "teacher" else recipe.student.model
    format = settings.format
    if role == "teacher" and recipe.teacher.model == "self" and format == "auto":
        format = recipe.student.format
    key = repr((model, format, date, settings.hf_overrides))
    if key not in _chats:
        _chats[key] = ChatModel.load(
            model,
            format,
            date=date,
            trust_remote_code=recipe.trust_remote_code,
            config_overrides=settings.hf_overrides,
        )
    return _chats[key]


def _usable(
    questions: Sequence[Question],
    recipe: Recipe,
    plan: Plan,
    verb: Verb,
    date: datetime.date,
    with_teacher: bool,
) -> list[tuple[int, Question]]:
    """The questions that leave room for an answer. Every prompt is rendered, to fail early."""
    from motab_train.synthesis.writer import teacher_message

    student = _chat(recipe, "student", date)
    teacher = _chat(recipe, "teacher", date) if with_teacher else None
    if verb.owns_run:
        _check_method(find_method(recipe.method), recipe, questions, student, teacher)

    def length(chat: "ChatModel", message: str, question: Question) -> int:
        return len(chat.prompt(message, question.history).ids)

    def fits(question: Question) -> bool:
        if length(student, fill_prompt(recipe.data.prompt, question), question) >= plan.max_length:
            return False
        return teacher is None or length(
            teacher, teacher_message(recipe, question), question
        ) < min(plan.teacher_context, teacher.context_length)

    fitting = [fits(question) for question in questions]
    if long := [q.id for q, ok in zip(questions, fitting, strict=True) if not ok]:
        problem = (
            f"{len(long):,} of {len(questions):,} questions are too long for max_length "
            f"({plan.max_length:,}) or for the teacher's context"
        )
        if len(long) == len(questions):
            raise UserError(f"{problem}. Raise max_length.")
        log.warning("%s, and are skipped: %s.", problem, _some(long))
    return [(n, question) for n, question in enumerate(questions) if fitting[n]]


def _check_method(
    method: Method,
    recipe: Recipe,
    questions: Sequence[Question],
    student: "ChatModel",
    teacher: "ChatModel | None",
) -> None:
    bare = [q.id for q in questions if q.answer is None and not recipe.grader]
    if bare and method.needs_answers(recipe):
        raise UserError(
            f"This recipe grades its samples, but {len(bare):,} questions have no answer: "
            f"{_some(bare)}. Set data.answer_column or grader, or remove those questions."
        )
    if bare and recipe.method == "motab" and recipe.motab.breach_on_wrong:
        log.warning("%d questions have no answer for motab.breach_on_wrong to check.", len(bare))
    compared = teacher if method.needs_same_tokens else None
    if compared and student.tokenizer.get_vocab() != compared.tokenizer.get_vocab():
        raise UserError(
            f"method={recipe.method} needs a shared vocabulary, and the student's and the "
            "teacher's differ. Choose two models of one family, or another method."
        )
    if compared and student.format.reasoning_close != compared.format.reasoning_close:
        raise UserError(
            f"method={recipe.method} compares the models token by token, so both or neither must "
            "think. Give them the same `format`, or choose another teacher."
        )
    if recipe.motab.target_backtrack_rate and recipe.method != "motab":
        log.warning("motab.target_backtrack_rate has no effect with method=%s.", recipe.method)
    if recipe.method == "dasd" and recipe.rounds < 3:
        log.warning("dasd's three stages are three rounds, and rounds is %d.", recipe.rounds)


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:5]) + (", ..." if len(ids) > 5 else "")
