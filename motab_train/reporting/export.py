"""`export`: a run's samples in the formats of other trainers, with warnings about what is lost.

Another trainer renders a conversation with the student's chat template. So each text row is
rendered here too, and compared with the tokens that the run trained on.
"""

import datetime
import json
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from itertools import islice, product
from pathlib import Path

from msgspec.structs import replace

from motab_train import toy
from motab_train.chat import ChatModel
from motab_train.chat.formats import REASONING_FIELDS
from motab_train.chat.template import Message, TemplateRefusal
from motab_train.config.recipe import load_recipe
from motab_train.errors import UserError, nearest
from motab_train.store.overwriting import refuse_run_files
from motab_train.store.reader import RunResult
from motab_train.store.run_dir import RunDir
from motab_train.store.targets import targets_folder
from motab_train.store.trajectory import Trajectory, read_trajectories
from motab_train.utils.files import atomic

log = logging.getLogger(__name__)


FORMATS = ("messages", "alpaca", "tokens")
ROW_GROUP_SAMPLES = 64  # two million tokens at the paper's length
_IGNORED = -100  # the label that PyTorch's cross-entropy skips

_Row = dict[str, object]


@dataclass
class _Counts:
    """Of samples."""

    written: int = 0
    filtered: int = 0
    masked: int = 0  # with response tokens that are not trained on
    cut_short: int = 0
    with_soft_targets: int = 0


def export_samples(
    run: Path,
    format: str,
    out: Path,
    round: int | None = None,
    with_ids: bool = False,
    force: bool = False,
) -> int:
    """Writes one round, or every finished one, and returns the number of samples written."""
    if format not in FORMATS:
        raise UserError(
            f"The format '{format}' is not one of {', '.join(FORMATS)}. {nearest(format, FORMATS)}"
        )
    sources = _sources(RunResult(run), round)
    _check_out(run, out, format, force)
    counts = _Counts()
    samples = _trainable(sources, counts)
    conversations = None if format == "tokens" else _Conversations(_load_student(RunDir(run)))
    try:
        with atomic(out) as path:
            if conversations is None:
                _write_parquet(_rows(samples, _tokens, with_ids), path, with_ids)
            else:
                make_row = conversations.alpaca if format == "alpaca" else conversations.messages
                _write_lines(_rows(samples, make_row, with_ids), path)
            if not counts.written:
                raise UserError(
                    f"There is nothing to export: {counts.filtered:,} samples were filtered "
                    f"out, and there are no others. See `filtered` in {sources[0]}."
                )
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise UserError(f"Cannot export to {out}: {error}. Choose another --out.") from None
    _say_what_is_lost(format, counts)
    if conversations:
        conversations.say_what_differs(counts.written)
    return counts.written


def _sources(run: RunResult, round: int | None) -> list[Path]:
    if not run.path.is_dir():
        raise UserError(f"{run.path} is not a folder. Give the output_dir of a run.")
    files = run.trajectory_files()
    if not files:
        raise UserError(f"{run.path} has no finished synthesis. Run `train` or `synthesize` first.")
    if round is None:
        return list(files.values())
    if round not in files:
        choices = ", ".join(map(str, files))
        raise UserError(
            f"{run.path} has no finished round {round}. Give --round one of: {choices}."
        )
    return [files[round]]


def _check_out(run: Path, out: Path, format: str, force: bool) -> None:
    if out.exists() and not out.is_file():
        raise UserError(f"{out} is not a regular file. Give --out the name of a file.")
    refuse_run_files(out, run)
    if os.path.lexists(out) and not force:
        raise UserError(
            f"{out} exists already. Choose another --out, or add --force to replace it."
        )
    if (out.suffix == ".parquet") != (format == "tokens"):
        kind, suffix = ("Parquet", ".parquet") if format == "tokens" else ("JSON Lines", ".jsonl")
        log.warning("%s is %s. Readers that go by its name expect %s.", out, kind, suffix)


def _trainable(sources: Iterable[Path], counts: _Counts) -> Iterator[Trajectory]:
    for source in sources:
        has_targets = targets_folder(source).is_dir()
        for sample in _forms(source, counts):
            counts.written += 1
            if sample.trained_tokens < len(sample.token_ids) - sample.prompt_length:
                counts.masked += 1
            if not sample.finished:
                counts.cut_short += 1
            # An older `opd` run keeps its soft targets in `extra` until its training resumes.
            if has_targets or "top_ids" in sample.extra:
                counts.with_soft_targets += 1
            yield sample


def _forms(source: Path, counts: _Counts) -> Iterator[Trajectory]:
    """A twin is a sample of its own."""
    for sample in read_trajectories(source):
        if not sample.loss_spans:
            counts.filtered += 1
            continue
        yield sample
        for twin in sample.forms()[1:]:
            yield replace(twin, id=f"{sample.id}-twin")


def _rows(
    samples: Iterable[Trajectory], make_row: Callable[[Trajectory], _Row], with_ids: bool
) -> Iterator[_Row]:
    for sample in samples:
        row = make_row(sample)
        if with_ids:
            row |= {"id": sample.id, "round": sample.round, "breach": sample.breach}
        yield row


def _tokens(sample: Trajectory) -> _Row:
    labels = [_IGNORED] * len(sample.token_ids)
    for start, end in sample.loss_spans:
        labels[start:end] = sample.token_ids[start:end]
    return {"input_ids": sample.token_ids, "labels": labels}


def _write_lines(rows: Iterator[_Row], path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        for row in rows:
            file.write(json.dumps(row, ensure_ascii=False) + "\n")


def _write_parquet(rows: Iterator[_Row], path: Path, with_ids: bool) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = {"input_ids": pa.list_(pa.int32()), "labels": pa.list_(pa.int32())}
    if with_ids:
        columns |= {"id": pa.string(), "round": pa.int32(), "breach": pa.int32()}
    schema = pa.schema(columns)
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        while group := list(islice(rows, ROW_GROUP_SAMPLES)):
            writer.write_table(pa.Table.from_pylist(group, schema))


def _say_what_is_lost(format: str, counts: _Counts) -> None:
    def share(count: int) -> str:
        return f"{count:,} of {counts.written:,} samples"

    if counts.filtered:
        log.info("Filtered samples left out: %s.", f"{counts.filtered:,}")
    if format != "tokens" and counts.masked:
        log.warning(
            "The %s format loses the loss mask: in %s, a trainer will learn steps that this run "
            "leaves out of the loss. --format tokens keeps the mask.",
            format,
            share(counts.masked),
        )
    if format != "tokens" and counts.cut_short:
        log.warning(
            "%s were cut short, and a trainer will end them with an end of turn. "
            "--format tokens leaves them open.",
            share(counts.cut_short),
        )
    if counts.with_soft_targets:
        log.warning(
            "The soft targets of %s are left out, since no format keeps them. A trainer will "
            "learn each sample's own tokens, and not the teacher's distribution.",
            share(counts.with_soft_targets),
        )


class _Fault(Enum):
    """Why a conversation does not render to its sample's tokens, mildest first."""

    SPLIT = "the text is the same, but encoding it again gives other tokens"
    ENDING = "the template ends the turn with another token"
    RESPONSE = "the template changes the response, for example by trimming its whitespace"
    PROMPT = "the template renders what precedes the response differently"
    REASONING = "the template drops the reasoning, so a trainer would not learn it"
    REFUSED = "the template refuses the conversation"
    NO_TEMPLATE = "the student has no chat template"


def _load_student(run: RunDir) -> ChatModel | None:
    """From the run's own copies where it has any, since the original may have moved.

    The run may be somebody else's, so its `trust_remote_code` counts for nothing.
    """
    try:
        info = run.info() if (run.path / "recipe.yaml").exists() else None
        if info is None:
            raise UserError(f"{run.path} has no recipe.yaml or no run.json.")
        recipe = load_recipe(str(run.path / "recipe.yaml"))
        copies = [run.path / "final", *sorted(run.path.glob("round_*/student"))]
        copy = next((str(path) for path in copies if (path / "config.json").exists()), None)
        return ChatModel.load(
            copy or toy.resolve(recipe.student.model),
            recipe.student.format,
            date=datetime.date.fromisoformat(info.date),
            trust_remote_code=False,
            config_overrides=recipe.student.hf_overrides,
        )
    except UserError as error:
        log.warning("The samples cannot be checked against the student's template. %s", error)
        return None


class _Conversations:
    """Makes the rows of the text formats, and counts those that do not render as trained."""

    def __init__(self, student: ChatModel | None) -> None:
        self._student = student
        self._needs_variables = student is not None and _variables_matter(student)
        self._faults: Counter[_Fault] = Counter()

    def messages(self, sample: Trajectory) -> _Row:
        messages, variables = self._closest(sample, rich=True)
        row: _Row = {"messages": messages}
        if variables:
            row["chat_template_kwargs"] = variables
        return row

    def alpaca(self, sample: Trajectory) -> _Row:
        messages, _ = self._closest(sample, rich=False)
        *earlier, user, assistant = messages
        row: _Row = {"instruction": user["content"], "input": "", "output": assistant["content"]}
        if earlier and earlier[0]["role"] == "system":
            row["system"] = earlier.pop(0)["content"]
        if [turn["role"] for turn in earlier] != ["user", "assistant"] * (len(earlier) // 2):
            raise UserError(
                f"The earlier turns of question {sample.question_id} are not pairs of a user's "
                "and an assistant's, which is all that alpaca can hold. Use --format messages."
            )
        texts = [turn["content"] for turn in earlier]
        if texts:
            row["history"] = list(zip(texts[::2], texts[1::2], strict=True))
        return row

    def say_what_differs(self, written: int) -> None:
        for fault, count in self._faults.most_common():
            log.warning(
                "%s of %s samples do not render to the tokens that this run trained on: %s. "
                "--format tokens keeps them exactly.",
                f"{count:,}",
                f"{written:,}",
                fault.value,
            )

    def _closest(self, sample: Trajectory, rich: bool) -> tuple[list[Message], dict[str, object]]:
        """The messages and template variables that render most nearly to the sample's tokens.

        Only with `rich` may there be template variables, or a field for the reasoning.
        """
        student = self._student
        question = sample.prompt or sample.question
        if student is None or not student.template.source:
            if student:
                self._faults[_Fault.NO_TEMPLATE] += 1
            turns = [*sample.history, ("user", question)]
            turns.append(("assistant", sample.reasoning_open + sample.text))
            return [{"role": role, "content": text} for role, text in turns], {}

        own_variables = dict(student.format.template_kwargs)
        asked = student.template.messages(sample.history, question, own_variables)
        reasoning, answer = _reasoning_and_answer(student, sample)
        replies = list(_replies(student, sample, reasoning, answer, rich))
        variable_sets = [own_variables, {}] if rich and self._needs_variables else [{}]
        tried = []
        for variables, reply in product(variable_sets, replies):
            messages = [*asked, {"role": "assistant"} | reply]
            fault = _fault(student, sample, reasoning, messages, variables)
            if fault is None:
                return messages, variables
            tried.append((fault, messages, variables))
            if fault is _Fault.SPLIT:  # the text is right, so no other form can do better
                break
        mildest_first = list(_Fault)
        fault, messages, variables = min(tried, key=lambda one: mildest_first.index(one[0]))
        self._faults[fault] += 1
        return messages, variables


def _variables_matter(student: ChatModel) -> bool:
    """Qwen3's switch for thinking changes only the generation prompt; Gemma 4's changes more."""
    turns = [{"role": role, "content": "1"} for role in ("user", "assistant")]
    render = partial(student.template.render, turns, prompt=False)
    try:
        return render(student.format.template_kwargs) != render({})
    except TemplateRefusal:
        return bool(student.format.template_kwargs)


def _reasoning_and_answer(student: ChatModel, sample: Trajectory) -> tuple[str, str]:
    """The reasoning and the answer, less the whitespace that belongs to the close."""
    written = student.format.reasoning_close
    if not written:
        return "", sample.text
    end = -1 if sample.finished else None  # without the end of turn
    response = student.vocabulary.spell(sample.token_ids[sample.prompt_length : end])
    close = student.find_close(response)
    if close is None:
        return sample.text, ""
    before, _, after = written.partition(written.strip())
    return (
        response.data[: close[0]].decode(errors="replace").removesuffix(before),
        response.data[close[1] :].decode(errors="replace").removeprefix(after),
    )


def _replies(
    student: ChatModel, sample: Trajectory, reasoning: str, answer: str, rich: bool
) -> Iterator[Message]:
    """The ways of writing the assistant's turn, plainest first."""
    yield {"content": sample.reasoning_open + sample.text}
    if not sample.reasoning_open and sample.text.startswith(" "):
        yield {"content": sample.text[1:]}  # Mistral's template writes that space itself
    if rich and student.format.thinks:
        for field in REASONING_FIELDS:
            yield {field: reasoning, "content": answer}


def _fault(
    student: ChatModel,
    sample: Trajectory,
    reasoning: str,
    messages: list[Message],
    variables: Mapping[str, object],
) -> _Fault | None:
    """What the template adds after the sample's last token, such as a newline, is no fault."""
    try:
        text = student.template.render(messages, variables, prompt=False)
    except TemplateRefusal:
        return _Fault.REFUSED
    if sample.text not in text:
        return _Fault.RESPONSE if reasoning.strip() in text else _Fault.REASONING
    trained = sample.token_ids
    ids = student.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
    if ids[: len(trained)] == trained:
        return None
    read = student.decode(ids)
    if read.startswith(student.decode(trained)):
        return _Fault.SPLIT
    if sample.finished and read.startswith(student.decode(trained[:-1])):
        return _Fault.ENDING
    return _Fault.PROMPT
