"""A run's samples, in the formats of other trainers."""

import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from motab_train.base.files import atomic
from motab_train.errors import UserError, nearest
from motab_train.reporting.conversations import Conversations, student_of
from motab_train.store._overwriting import refuse_run_files
from motab_train.store._targets import folder_of
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import Trajectory, read_trajectories

log = logging.getLogger(__name__)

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
