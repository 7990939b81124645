"""A run's samples, in the formats of other trainers."""

import datetime
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any

from motab_train import toy
from motab_train.chat import ChatModel
from motab_train.chat.formats import REASONING_FIELDS
from motab_train.chat.template import Message, TemplateRefusal
from motab_train.config.recipe import load_recipe
from motab_train.errors import UserError, nearest
from motab_train.store.overwriting import refuse_run_files
from motab_train.store.run_dir import RunDir
from motab_train.store.targets import folder_of
from motab_train.store.trajectory import Trajectory, read_trajectories
from motab_train.utils.files import atomic

log = logging.getLogger(__name__)


class Fault(Enum):
    """Why a conversation does not render to its sample's tokens, mildest first."""

    SPLIT = "the text is the same, but encoding it again gives other tokens"
    ENDING = "the template ends the turn with another token"
    RESPONSE = "the template changes the response, for example by trimming its whitespace"
    PROMPT = "the template renders what precedes the response differently"
    REASONING = "the template drops the reasoning, so a trainer would not learn it"
    REFUSED = "the template refuses the conversation"
    NO_TEMPLATE = "the student has no chat template"


def student_of(run: RunDir) -> ChatModel | None:
    """From the run's own copies where it has any, since the original may have moved."""
    try:
        if not (run.path / "recipe.yaml").exists() or (info := run.info()) is None:
            raise UserError(f"{run.path} has no recipe.yaml or no run.json.")
        recipe = load_recipe(str(run.path / "recipe.yaml"))
        copies = [run.path / "final", *sorted(run.path.glob("round_*/student"))]
        copy = next((str(path) for path in copies if (path / "config.json").exists()), None)
        return ChatModel.load(
            copy or toy.resolve(recipe.student.model),
            recipe.student.format,
            date=datetime.date.fromisoformat(info.date),
            trust_remote_code=recipe.trust_remote_code,
            config_overrides=recipe.student.hf_overrides,
        )
    except UserError as error:
        log.warning("The samples cannot be checked against the student's template. %s", error)
        return None


class Conversations:
    """Makes the rows of the text formats, and counts those that do not render as trained."""

    def __init__(self, student: ChatModel | None) -> None:
        self._student = student
        self._needs_own = student is not None and _variables_matter(student)
        self.faults: Counter[Fault] = Counter()

    def messages(self, sample: Trajectory) -> dict[str, object]:
        messages, variables = self._closest(sample, rich=True)
        return {"messages": messages} | ({"chat_template_kwargs": variables} if variables else {})

    def alpaca(self, sample: Trajectory) -> dict[str, object]:
        (*earlier, user, assistant), _ = self._closest(sample, rich=False)
        row = {"instruction": user["content"], "input": "", "output": assistant["content"]}
        if earlier and earlier[0]["role"] == "system":
            row["system"] = earlier.pop(0)["content"]
        if [turn["role"] for turn in earlier] != ["user", "assistant"] * (len(earlier) // 2):
            raise UserError(
                f"The earlier turns of question {sample.question_id} are not pairs of a user's "
                "and an assistant's, which is all that alpaca can hold. Use --format messages."
            )
        texts = [turn["content"] for turn in earlier]
        return row | ({"history": [*zip(texts[::2], texts[1::2], strict=True)]} if texts else {})

    def say_what_differs(self, written: int) -> None:
        for fault, count in self.faults.most_common():
            log.warning(
                "%s of %s samples do not render to the tokens that this run trained on: %s. "
                "--format tokens keeps them exactly.",
                *(f"{count:,}", f"{written:,}", fault.value),
            )

    def _closest(self, sample: Trajectory, rich: bool) -> tuple[list[Message], dict[str, Any]]:
        """With `rich`, a row may also hold a field for the reasoning, and template variables."""
        student, question = self._student, sample.prompt or sample.question
        if student is None or not student.template.source:
            self.faults.update([Fault.NO_TEMPLATE] if student else [])
            turns = [*sample.history, ("user", question)]
            turns.append(("assistant", sample.reasoning_open + sample.text))
            return [{"role": role, "content": text} for role, text in turns], {}

        own = dict(student.format.template_kwargs)
        asked = student.template.messages(sample.history, question, own)
        reasoning, answer = _split(student, sample)
        replies = list(_replies(student, sample, reasoning, answer, rich))
        tried = []
        for variables, reply in product([own, {}] if rich and self._needs_own else [{}], replies):
            messages = [*asked, {"role": "assistant"} | reply]
            fault = _fault(student, sample, reasoning, messages, variables)
            tried.append((fault, messages, variables))
            if fault in (None, Fault.SPLIT):
                break
        fault, messages, variables = min(tried, key=lambda one: [None, *Fault].index(one[0]))
        self.faults.update([fault] if fault else [])
        return messages, variables


def _variables_matter(student: ChatModel) -> bool:
    """Qwen3's switch for thinking changes only the generation prompt; Gemma 4's changes more."""
    turns = [{"role": role, "content": "1"} for role in ("user", "assistant")]
    render = partial(student.template.render, turns, prompt=False)
    try:
        return render(student.format.template_kwargs) != render({})
    except TemplateRefusal:
        return bool(student.format.template_kwargs)


def _split(student: ChatModel, sample: Trajectory) -> tuple[str, str]:
    """The reasoning and the answer, less the whitespace that belongs to the close."""
    written = student.format.reasoning_close
    if not written:
        return "", sample.text
    end = len(sample.token_ids) - sample.finished
    response = student.vocabulary.spell(sample.token_ids[sample.prompt_length : end])
    if (close := student.find_close(response)) is None:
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
    variables: Mapping[str, Any],
) -> Fault | None:
    """What the template adds after the sample's last token, such as a newline, is no fault."""
    try:
        text = student.template.render(messages, variables, prompt=False)
    except TemplateRefusal:
        return Fault.REFUSED
    if sample.text not in text:
        return Fault.RESPONSE if reasoning.strip() in text else Fault.REASONING
    trained = sample.token_ids
    ids = student.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
    if ids[: len(trained)] == trained:
        return None
    read = student.decode(ids)
    if read.startswith(student.decode(trained)):
        return Fault.SPLIT
    if sample.finished and read.startswith(student.decode(trained[:-1])):
        return Fault.ENDING
    return Fault.PROMPT


IGNORED = -100
ROW_GROUP_SAMPLES = 64  # two million tokens at the paper's length


def _tokens(sample: Trajectory) -> dict[str, object]:
    labels = [IGNORED] * len(sample.token_ids)
    for start, end in sample.loss_spans:
        labels[start:end] = sample.token_ids[start:end]
    return {"input_ids": sample.token_ids, "labels": labels}


def _origin(sample: Trajectory, wanted: bool) -> dict[str, object]:
    return {"id": sample.id, "round": sample.round, "breach": sample.breach} if wanted else {}


def _write_lines(
    row: Callable[[Conversations, Trajectory], dict[str, object]],
    samples: Iterable[Trajectory],
    path: Path,
    conversations: Conversations | None = None,
    with_ids: bool = False,
) -> None:
    conversations = conversations or Conversations(None)
    with path.open("w", encoding="utf-8") as file:
        for sample in samples:
            fields = row(conversations, sample) | _origin(sample, with_ids)
            file.write(json.dumps(fields, ensure_ascii=False) + "\n")


def _write_parquet(samples: Iterable[Trajectory], path: Path, with_ids: bool = False) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = {"input_ids": pa.list_(pa.int32()), "labels": pa.list_(pa.int32())}
    origin = {"id": pa.string(), "round": pa.int32(), "breach": pa.int32()}
    schema = pa.schema(columns | origin if with_ids else columns)
    rows = (_tokens(sample) | _origin(sample, with_ids) for sample in samples)
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        while group := list(islice(rows, ROW_GROUP_SAMPLES)):
            writer.write_table(pa.Table.from_pylist(group, schema))


FORMATS: dict[str, Callable[..., None]] = {
    "messages": partial(_write_lines, Conversations.messages),
    "alpaca": partial(_write_lines, Conversations.alpaca),
    "tokens": _write_parquet,
}


def export_samples(
    run: Path, format: str, out: Path, round: int | None = None, with_ids: bool = False
) -> int:
    """Writes one round, or every finished one, and returns the number of samples written."""
    if format not in FORMATS:
        raise UserError(
            f"The format '{format}' is not one of {', '.join(FORMATS)}. {nearest(format, FORMATS)}"
        )
    sources = _sources(run, round)
    _check_out(run, out, format)
    counts: Counter[str] = Counter()
    write, conversations = partial(FORMATS[format], with_ids=with_ids), None
    if format != "tokens":
        conversations = Conversations(student_of(RunDir(run)))
        write = partial(write, conversations=conversations)
    try:
        with atomic(out) as path:
            write(_trainable(sources, counts), path)
            if not counts["written"]:
                raise UserError(
                    f"There is nothing to export: {counts['filtered']:,} samples were filtered "
                    f"out, and there are no others. See `filtered` in {sources[0]}."
                )
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise UserError(f"Cannot export to {out}: {error}. Choose another --out.") from None
    _say_what_is_lost(format, counts)
    if conversations:
        conversations.say_what_differs(counts["written"])
    return counts["written"]


def _sources(run: Path, round: int | None) -> list[Path]:
    """A round's file appears only once its synthesis has ended."""
    if not run.is_dir():
        raise UserError(f"{run} is not a folder. Give the output_dir of a run.")
    names = (path.parent.name for path in run.glob("round_*/trajectories.jsonl"))
    finished = sorted(int(m[1]) for name in names if (m := re.fullmatch(r"round_(\d+)", name)))
    if not finished:
        raise UserError(f"{run} has no finished synthesis. Run `train` or `synthesize` first.")
    if round is not None and round not in finished:
        choices = ", ".join(map(str, finished))
        raise UserError(f"{run} has no finished round {round}. Give --round one of: {choices}.")
    return [RunDir(run).trajectories(n) for n in finished if round in (None, n)]


def _check_out(run: Path, out: Path, format: str) -> None:
    if out.exists() and not out.is_file():
        raise UserError(f"{out} is not a regular file. Give --out the name of a file.")
    refuse_run_files(out, run)
    if (out.suffix == ".parquet") != (format == "tokens"):
        kind, suffix = ("Parquet", ".parquet") if format == "tokens" else ("JSON Lines", ".jsonl")
        log.warning("%s is %s. Readers that go by its name expect %s.", out, kind, suffix)


def _trainable(sources: Iterable[Path], counts: Counter[str]) -> Iterator[Trajectory]:
    for source in sources:
        soft = folder_of(source).is_dir()
        for sample in read_trajectories(source):
            if not sample.loss_spans:
                counts.update(filtered=1)
                continue
            counts.update(
                written=1,
                masked=sample.trained_tokens < len(sample.token_ids) - sample.prompt_length,
                cut_short=not sample.finished,
                soft=soft,
                top_tokens="top_ids" in sample.extra,
            )
            yield sample


def _say_what_is_lost(format: str, counts: Counter[str]) -> None:
    def share(name: str) -> str:
        return f"{counts[name]:,} of {counts['written']:,} samples"

    if counts["filtered"]:
        log.info("Filtered samples left out: %s.", f"{counts['filtered']:,}")
    if format != "tokens" and counts["masked"]:
        log.warning(
            "The %s format loses the loss mask: in %s, a trainer will learn steps that this run "
            "leaves out of the loss. --format tokens keeps the mask.",
            format,
            share("masked"),
        )
    if format != "tokens" and counts["cut_short"]:
        log.warning(
            "%s were cut short, and a trainer will end them with an end of turn. "
            "--format tokens leaves them open.",
            share("cut_short"),
        )
    if counts["soft"]:
        log.warning(
            "The soft targets of %s are left out, since no format keeps them. A trainer will "
            "learn each sample's own tokens, and not the teacher's distribution.",
            share("soft"),
        )
    if counts["top_tokens"]:
        log.warning(
            "No format keeps the teacher's top tokens, which %s carry. Without them, a trainer "
            "learns the student's own text and nothing from the teacher.",
            share("top_tokens"),
        )
