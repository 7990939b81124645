"""What can be found wrong with a run's folder, keys and questions, by the tokenizers alone."""

import json
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from motab_train.config.hf_overrides import overridden, read_config
from motab_train.config.recipe import Stage, load_recipe
from motab_train.config.settings import Recipe
from motab_train.data import Question, fill_prompt, matches, require_columns, require_gradable
from motab_train.data.cells import Row, as_text, lookup
from motab_train.errors import UserError, nearest
from motab_train.evaluation.scoring import Benchmark
from motab_train.grading.grader import Grader
from motab_train.methods import Method
from motab_train.methods.keys import grades_attempts, is_read, makes_attempts, unread_keys
from motab_train.planning import Plan
from motab_train.run.setup import Numbered, Setup, Verb
from motab_train.store import migrations
from motab_train.store.overwriting import refuse_foreign, refuse_run_files
from motab_train.store.run_dir import RunDir

if TYPE_CHECKING:
    from motab_train.chat import ChatModel

log = logging.getLogger(__name__)

_OF_A_RUN = (
    "questions.jsonl", "recipe.yaml", "mix.jsonl", "shipped_recipes.json", "report.html",
    "checkpoints", "final", "round_[0-9]*", "reused", "mix_[0-9][0-9].jsonl",
)  # fmt: skip


def check_folder(folder: RunDir, verb: Verb) -> None:
    """A run writes only where nothing of another tool's would be lost."""
    refuse_run_files(folder.path)  # such as another run's final/
    theirs = _foreign_files(folder, verb)
    if theirs:
        raise UserError(
            f"{folder.path} holds {', '.join(path.name for path in theirs[:5])}, which this run "
            "did not write and which would be overwritten. Choose another output_dir."
        )


def _foreign_files(folder: RunDir, verb: Verb) -> list[Path]:
    info = folder.info()
    if verb is Verb.CALIBRATE:
        refuse_foreign(folder.path / "calibration.json", '"gamma0"')
        return []
    if verb is Verb.ANALYZE:
        refuse_foreign(folder.path / "analysis.json", '"student"')
        return []
    if info is not None:
        card = folder.path / "final" / "README.md"
        has_our_card = card.is_file() and b"motab-train" in card.read_bytes()
        ours = info.finished_rounds or info.ended or has_our_card
        return [] if ours else list(folder.path.glob("final"))
    names = () if verb is Verb.EVAL else _OF_A_RUN
    paths = [path for name in names for path in sorted(folder.path.glob(name))]
    if folder.metrics.exists() and not _is_from_eval(folder.metrics):
        paths.append(folder.metrics)
    return paths


def _is_from_eval(metrics: Path) -> bool:
    try:
        rows = [json.loads(line) for line in metrics.read_bytes().splitlines()]
        scores = all(name.startswith("eval/") for row in rows for name in row)
    except (ValueError, TypeError, AttributeError, OSError):
        return False
    return scores and (metrics.parent / "eval").is_dir()


def check_evaluated(written: Recipe) -> None:
    """A trained run's recipe names the untrained student, whose score would pass for the run's."""
    if not (written.eval.benchmarks or written.eval.validation):
        raise UserError("There is nothing to evaluate on. Add eval.benchmarks=[math500], say.")
    if written.origin is None:
        return
    file, overrides = written.origin
    folder = RunDir(Path(file).parent)
    if Path(file).name != "recipe.yaml" or folder.info() is None or not folder.has_trained():
        return
    is_typed = any(override.partition("=")[0].strip() == "student.model" for override in overrides)
    if is_typed or written.student.model != load_recipe(file).student.model:
        return
    raise UserError(
        f"{file} names the student from before training. Say which one to score:\n"
        f"  trained:   motab-train eval {folder.path}\n"
        f"  untrained: motab-train eval --recipe {file} student.model={written.student.model}"
    )


def routes(recipe: Recipe, questions: Sequence[Question]) -> dict[int, str]:
    """The first entry of `teachers` that matches, by position. The others are `teacher`'s."""
    found: dict[int, str] = {}
    rows = [question.row for question in questions]
    for name, entry in recipe.teachers.items():
        require_columns(rows, entry.where, recipe.data.path, f"teachers.{name}.where")
        _check_each_value(rows, entry.where, f"teachers.{name}.where")
        own = [n for n, row in enumerate(rows) if n not in found and matches(row, entry.where)]
        if not own:
            raise UserError(
                f"teachers.{name}.where ({entry.where}) matches no question that an earlier entry "
                "has not taken. Correct it, or remove the entry."
            )
        found |= dict.fromkeys(own, name)
    if recipe.teachers:
        counts = Counter(found.get(n, "`teacher`") for n in range(len(questions)))
        listed = ", ".join(f"{count:,} for {name}" for name, count in counts.items())
        log.info("Questions by teacher: %s.", listed)
    return found


def _check_each_value(rows: Sequence[Row], where: Mapping[str, str | list[str]], key: str) -> None:
    """A misspelt one among several would send its rows to another teacher."""
    for column, values in where.items():
        for value in values if isinstance(values, list) else ():
            if not any(matches(row, {column: value}) for row in rows):
                seen = {as_text(lookup(row, column)) or "" for row in rows}
                raise UserError(
                    f"{key}.{column} lists '{value}', which no question has. "
                    f"{nearest(value, seen)} Correct it, or take it out."
                )


def check_keys(methods: Sequence[Method], stages: Sequence[Stage], written: Recipe) -> None:
    """A key is unread only if no stage that has it reads it."""
    pairs = [(method, stage.recipe) for method, stage in zip(methods, stages, strict=True)]
    unread = [
        key
        for key in dict.fromkeys(key for pair in pairs for key in unread_keys(*pair))
        if len(pairs) == 1 or not any(is_read(key, *pair) for pair in pairs)
    ]
    if unread:
        names = " and ".join(dict.fromkeys(recipe.method for _, recipe in pairs))
        log.warning("With method=%s, these keys have no effect: %s.", names, ", ".join(unread))
    for warning in dict.fromkeys(line for method, own in pairs for line in method.warnings(own)):
        log.warning("%s", warning)
    for method, recipe in pairs:
        _check_loss(method, recipe)
        rounds = sum(len(stage.rounds) for stage in stages if stage.recipe.method == recipe.method)
        if rounds < method.fewest_rounds:
            short = f"method={recipe.method} takes {method.fewest_rounds} rounds, and has {rounds}."
            if "rounds" not in written.model_fields_set:
                raise UserError(f"{short} Set `rounds`.")
            log.warning("%s", short)
    _check_replay(methods, stages)


def _check_replay(methods: Sequence[Method], stages: Sequence[Stage]) -> None:
    """A stage may replay an earlier one's samples only if its loss can learn from them."""
    for (old, earlier), (method, stage) in combinations(zip(methods, stages, strict=True), 2):
        recipe = stage.recipe
        if stage.first_round - recipe.train.replay > earlier.recipe.rounds:
            continue
        lacks_targets = method.target_k(recipe) and not old.target_k(earlier.recipe)
        needs_targets = old.own_loss(earlier.recipe) != "cross_entropy"
        if lacks_targets or (needs_targets and not method.target_k(recipe)):
            raise UserError(
                f"In round {stage.first_round}, train.replay reaches an earlier stage, "
                f"whose samples are for {old.loss_of(earlier.recipe)}, and not for "
                f"{method.loss_of(recipe)}. Set train.replay=0 in that stage."
            )


def _check_loss(method: Method, recipe: Recipe) -> None:
    loss = method.loss_of(recipe)
    if loss == "cross_entropy" and method.own_loss(recipe) != loss:
        raise UserError(
            f"The samples of method={recipe.method} teach nothing with loss.kind=cross_entropy. "
            f"Set loss.kind=null for {method.own_loss(recipe)}, or "
            "loss.kind=renormalised_reverse_kl for the paper's baseline."
        )
    if loss == "cross_entropy":
        return
    if not method.needs_teacher:
        raise UserError(
            f"loss.kind={loss} needs a teacher, and method={recipe.method} has none. "
            "Use cross_entropy."
        )
    from motab_train.training.divergences import load_loss  # imports torch

    load_loss(loss)


def check_settings(recipe: Recipe, plan: Plan, verb: Verb) -> None:
    """The imports are slow, so each waits until a key needs it."""
    engines = (recipe.student, *recipe.all_teachers)
    arguments = [name for settings in engines for name in settings.engine_args]
    if arguments:
        from motab_train.engines.engine import check_argument_names

        check_argument_names(arguments)
    if verb is Verb.TRAIN:
        from motab_train.training.kernels import choose_kernels

        choose_kernels(recipe.train, plan.job.machine.cuda, plan.dtype)
    if verb is Verb.TRAIN and recipe.train.sequence_parallel > 1:
        from motab_train.training.sequence_parallel import check_split

        config = read_config(recipe.student.model, recipe.trust_remote_code)
        config = overridden(config, recipe.student.hf_overrides)
        check_split(config, plan.job.ranks, recipe.train.sequence_parallel)
    with Grader(recipe.eval.grading_seconds, recipe.grader) as grader:
        grader.check()


def check_answers(method: Method, recipe: Recipe, questions: Sequence[Question]) -> None:
    if recipe.grader or recipe.synthesis.reuse:
        return
    if makes_attempts(method, recipe) and any(t.shows("feedback") for t in recipe.all_teachers):
        log.warning("{feedback} is empty, since only a `grader` of your own gives any.")
    bare = [q.id for q in questions if q.answer is None]
    needed = (
        method.needs_answers(recipe) or recipe.motab.drop_wrong or grades_attempts(method, recipe)
    )
    wanted = method.monitors and recipe.motab.breach_on_wrong
    if bare and needed:
        raise UserError(
            f"This recipe grades its samples, but {len(bare):,} questions have no answer: "
            f"{_some(bare)}. Set data.answer_column or grader, or remove those questions."
        )
    if bare and wanted:
        log.warning("%d questions have no answer for motab.breach_on_wrong to check.", len(bare))
    if needed or wanted:
        require_gradable(questions, recipe.data.path)


def check_pair(method: Method, recipe: Recipe, student: "ChatModel", teacher: "ChatModel") -> None:
    if method.needs_same_tokens:
        needs = f"method={recipe.method}"
    elif recipe.loss.kind not in (None, "cross_entropy"):
        needs = f"loss.kind={recipe.loss.kind}"
    elif method.target_k(recipe):  # a loss of the method's own
        needs = f"method={recipe.method}"
    else:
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


def fitting_questions(setup: Setup) -> Numbered:
    """Those that leave space for an answer. Every prompt is rendered, to fail early."""
    from motab_train.synthesis.writer import teacher_message

    student = setup.chat("student")
    longest = setup.plan.max_length
    teachers = {taught.entry: (taught, taught.chat("teacher")) for taught in setup.by_teacher()}

    def fits(number: int, question: Question) -> bool:
        message = fill_prompt(setup.recipe.data.prompt, question)
        if len(student.prompt(message, question.history).ids) >= longest:
            return False
        if not setup.uses_teacher:
            return True
        taught, teacher = teachers[setup.routes.get(number)]
        prompt = teacher.prompt(teacher_message(taught.recipe, question, {}), question.history)
        return len(prompt.ids) < min(taught.plan.teacher_context, teacher.context_length)

    fitting, long = [], []
    for number, question in setup.questions:
        if fits(number, question):
            fitting.append((number, question))
        else:
            long.append(question.id)
    if long:
        problem = (
            f"{len(long):,} of {len(setup.questions):,} questions are too long for max_length "
            f"({longest:,}) or for the teacher's context"
        )
        is_most = len(long) > len(fitting) and not migrations.began_before_0_4(setup.folder)
        if is_most or not fitting:
            raise UserError(f"{problem}. Raise max_length, or leave out the long questions.")
        log.warning("%s, and are skipped: %s.", problem, _some(long))
    return fitting


def check_benchmarks_fit(setup: Setup, benchmarks: Sequence[Benchmark]) -> None:
    """A question that leaves no space for an answer would count as wrong."""
    recipe, student = setup.recipe, setup.chat("student")
    longest = setup.plan.job.student_context if recipe.eval.max_tokens else recipe.max_length
    for benchmark in benchmarks:
        prompts = ((item, student.prompt(item.prompt, item.history)) for item in benchmark.items)
        long = [item.id for item, prompt in prompts if len(prompt.ids) >= longest]
        if long:
            raise UserError(
                f"{len(long):,} question(s) of {benchmark.name} leave no space for an answer in "
                f"{longest:,} tokens, and would count as wrong: {_some(long)}. Raise max_length "
                "or eval.max_tokens, or take them out."
            )


def check_reasoning(setup: Setup) -> None:
    """Reasoning that is not known for such would be graded, and trained on, as the answer."""
    chats = {"student": setup.chat("student")}
    chats |= {taught.teacher_key: taught.chat("teacher") for taught in setup.by_teacher()}
    for key, chat in chats.items():
        if chat.unmarked_reasoning:
            raise UserError(
                f"{chat.unmarked_reasoning} If it reasons, set {key}.format.reasoning_open and "
                f"{key}.format.reasoning_close to its markers. If it does not, set "
                f"{key}.format=plain."
            )


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:5]) + (", ..." if len(ids) > 5 else "")
