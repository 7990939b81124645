"""`synthesis.reuse`: another run's samples, checked and then linked into this run's folder."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from motab_train.chat import ChatModel
from motab_train.config.recipe import Stage
from motab_train.config.settings import ATTEMPT_FIELDS, Recipe
from motab_train.errors import UserError
from motab_train.methods import METHODS, Method
from motab_train.run.overlap import HeldOut
from motab_train.run.setup import Setup
from motab_train.store.fingerprint import Fingerprint
from motab_train.store.run_dir import RunDir
from motab_train.store.targets import StoredTargets, targets_folder
from motab_train.store.trajectory import Trajectory, read_trajectories
from motab_train.utils.files import atomic, hard_link, retire

_FILE = "trajectories.jsonl"


def stored_file(folder: RunDir, round: int) -> Path:
    """The run's own link, which `keep` has made."""
    return folder.reused(round) / _FILE


def source_date(recipes: Sequence[Recipe]) -> str | None:
    infos = (_other_run(recipe).info() for recipe in recipes if recipe.synthesis.reuse)
    return next((info.date for info in infos if info), None)


def lacks_targets(stage: Stage, method: Method) -> bool:
    k = method.target_k(stage.recipe)
    stored = (StoredTargets(_source(stage.recipe, round)) for round in stage.rounds)
    return bool(k) and not all(targets.are_whole(k) for targets in stored)


def examine(setup: Setup, method: Method, held_out: HeldOut) -> Fingerprint:
    """Refuses samples that this stage cannot train on. Returns their part of its fingerprint."""
    recipe, chat = setup.recipe, setup.chat("student")
    fingerprint = {}
    for round in setup.rounds:
        path = _source(recipe, round)
        shows_attempts = any(one.shows(*ATTEMPT_FIELDS) for one in recipe.all_teachers)
        if setup.uses_teacher and shows_attempts and not path.with_name("attempts.jsonl").exists():
            raise UserError(
                f"synthesis.reuse: {path.parent} has no attempts for the teacher's prompt. Take "
                "them out of that prompt."
            )
        for sample in read_trajectories(path):
            fault = sample.loss_spans and _fault(sample, recipe, method, chat, held_out)
            if fault:
                raise UserError(f"synthesis.reuse: in {path}, the sample {sample.id} {fault}")
        fingerprint[f"synthesis.reuse.round_{round}:rows"] = _digest(path)
    # So that the other run is known by its content, and may be moved.
    first = fingerprint[f"synthesis.reuse.round_{setup.first_round}:rows"]
    return fingerprint | {"synthesis.reuse:rows": first}


def keep(setup: Setup) -> None:
    for round in setup.rounds if setup.recipe.synthesis.reuse else ():
        source, own = _source(setup.recipe, round), setup.folder.reused(round)
        if source.parent == own:
            continue
        if own.exists():
            retire(own)
        with atomic(own) as partial:
            parts = [source, targets_folder(source), source.with_name("attempts.jsonl")]
            for part in filter(Path.exists, parts):
                hard_link(part, partial / part.name)


def _other_run(recipe: Recipe) -> RunDir:
    return RunDir(Path(recipe.synthesis.reuse or "").expanduser())


def _source(recipe: Recipe, round: int) -> Path:
    """The run's own link, unless the other run now has other samples."""
    folder, other = RunDir(Path(recipe.output_dir).expanduser()), _other_run(recipe)
    if other.path.resolve() == folder.path.resolve():
        raise UserError("synthesis.reuse names this run itself. Give it another output_dir.")
    own, theirs = stored_file(folder, round), other.trajectories(round)
    if own.exists() and (not theirs.exists() or _is_same(own, theirs)):
        return own
    if theirs.exists():
        return theirs
    if other.info() is None:
        raise UserError(f"synthesis.reuse: {other.path} is not a run's folder. Check the path.")
    raise UserError(
        f"synthesis.reuse: {other.path} has no samples for round {round}. Lower `rounds`, or let "
        "that run go on."
    )


def _is_same(one: Path, other: Path) -> bool:
    return one.samefile(other) or _digest(one) == _digest(other)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _fault(
    sample: Trajectory, recipe: Recipe, method: Method, chat: ChatModel, held_out: HeldOut
) -> str | None:
    ids, prompt = sample.token_ids, sample.prompt_length
    if len(ids) > recipe.max_length:
        return f"has {len(ids):,} tokens. Raise max_length to that of its run."
    if chat.decode(ids[prompt : len(ids) - sample.finished]) != sample.text:
        return "reads otherwise in this student's tokenizer. Use a student with that run's."
    was_asked_so = not sample.prompt or tuple(ids[:prompt]) == _prompt_ids(sample, chat)
    if not was_asked_so or (sample.finished and ids[-1] != chat.end_of_turn):
        return "is in another chat template or format than this student's. Use that run's."
    needs_targets = sample.method in METHODS and METHODS[sample.method].own_loss(recipe)
    if needs_targets not in (False, "cross_entropy") and not method.target_k(recipe):
        return f"is of method={sample.method}, and teaches nothing without a soft loss.kind."
    benchmark = held_out.benchmark_with(recipe, sample)
    if benchmark and recipe.data.overlap == "drop":
        return f"is a question of {benchmark}. Take that benchmark out, or set data.overlap=keep."
    return None


def _prompt_ids(sample: Trajectory, chat: ChatModel) -> tuple[int, ...]:
    return chat.prompt(sample.prompt, tuple(sample.history)).ids
