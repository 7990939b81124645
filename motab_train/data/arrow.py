"""Rows that come in Arrow batches: Parquet and Arrow files, and whatever `datasets` reads.

Only the columns that `Source.select` keeps are turned into Python values.
"""

import glob
import json
import os
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq

from motab_train.data.cells import Cell, Number, root_column
from motab_train.data.rows import Rows, Source, check_expansion
from motab_train.errors import UserError
from motab_train.utils import hub
from motab_train.utils.console import progress

if TYPE_CHECKING:
    from datasets import IterableDataset, IterableDatasetDict

_BATCH_ROWS = 256
_DAMAGE = (pa.ArrowException, ValueError, KeyError)
_FOLDER_FIX = "Name one file in the folder, or check data.subset."
_HUB_FIX = (
    "Check the name, data.subset and the network. A gated or private one needs `hf auth login`. "
    f"If its files disagree in their columns, download it and give the folder. {hub.FETCH_HINT}"
)

_Batches = Iterator[pa.RecordBatch | pa.Table]


def read_parquet(path: Path, source: Source) -> Rows:
    with (
        source.read_as("Parquet", *_DAMAGE),
        pq.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file,
    ):
        columns = source.select(file.schema_arrow.names)
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            chunks = map(group.column, range(group.num_columns))
            needed = (chunk for chunk in chunks if root_column(columns, chunk.path_in_schema))
            check_expansion(source.path, sum(chunk.total_uncompressed_size for chunk in needed))
        yield from _rows(source.path, file.iter_batches(_BATCH_ROWS, columns=columns))


def read_arrow(path: Path, source: Source) -> Rows:
    with source.read_as("Arrow", *_DAMAGE):
        yield from _rows(source.path, _arrow_batches([path], source))


def read_saved(folder: Path, source: Source) -> Rows:
    """What `save_to_disk` wrote, without the seconds that importing `datasets` takes."""
    # TypeError comes of a state.json or dataset_dict.json that holds something else.
    with source.read_as("a saved data set", TypeError, *_DAMAGE):
        index = folder / "dataset_dict.json"
        if index.is_file():
            folder /= source.choose_split(json.loads(index.read_bytes())["splits"])
        shards = json.loads((folder / "state.json").read_bytes())["_data_files"]
        paths = [folder / shard["filename"] for shard in shards]
        yield from _rows(source.path, _arrow_batches(source.with_progress(paths), source))


def _arrow_batches(paths: Iterable[Path], source: Source) -> _Batches:
    for path in paths:
        # Mapped, so the pages of the other columns are never read.
        with pa.memory_map(str(path)) as file:
            is_stream = file.read(6) != b"ARROW1"
            file.seek(0)
            if is_stream:
                batches = reader = pa.ipc.open_stream(file)
            else:
                reader = pa.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            columns = source.select(reader.schema.names)
            for batch in batches:
                yield batch.select(columns)


def read_dataset(name: str, source: Source) -> Rows:
    """A hub data set, or a folder of files that only `datasets` can open."""
    is_folder = os.path.isdir(name)
    try:
        batches = _split_batches(name, None, source) if is_folder else _hub_batches(name, source)
        yield from _rows(source.path, batches)
    except UserError:
        raise
    # `datasets`, the hub's client and its HTTP library share no base class for their errors.
    except Exception as error:
        hub.raise_if_busy(name, error)
        cause = f"{type(error).__name__}: {error}"
        fix = _FOLDER_FIX if is_folder else _HUB_FIX
        raise UserError(f"Cannot read the data set {source.path} ({cause}). {fix}") from error


def _hub_batches(name: str, source: Source) -> _Batches:
    """A small data set is downloaded whole. A large one is streamed, unless it is fetched."""
    dataset = hub.Dataset(name)
    if dataset.download_if_small():
        return _split_batches(str(dataset.folder), None, source)

    splits = dataset.recorded_splits(source.subset)
    if splits is None and not hub.is_fetching():
        return _split_batches(name, dataset.commit, source)
    if splits is None:
        load = partial(_datasets().load_dataset_builder, revision=dataset.commit)
        builder = hub.retried(name, lambda: load(name, source.subset))
        splits = dataset.record_splits(source.subset, builder.config.data_files)
    return _fetched_batches(dataset, splits[source.choose_split(splits)], source)


def _split_batches(name: str, commit: str | None, source: Source) -> _Batches:
    load = partial(_datasets().load_dataset, name, source.subset, streaming=True, revision=commit)
    splits = hub.retried(name, load)
    split = source.choose_split([str(split) for split in splits])
    stream = hub.retried(name, lambda: _needed_columns(load, split, splits[split], source))
    size = (stream.info.splits or {}).get(split)
    with progress(f"Reading {source.path}", size.num_examples if size else 0, unit="row") as bar:
        for batch in _resumed_batches(name, stream):
            yield batch
            bar.update(batch.num_rows)


def _resumed_batches(name: str, stream: "IterableDataset") -> _Batches:
    """`datasets` outwaits only 429 and 504. After any other 5xx the stream must start again."""
    tables = stream.with_format("arrow")
    batches = tables.iter(_BATCH_ROWS)
    given = 0

    def next_batch() -> pa.Table | None:
        nonlocal batches
        try:
            return next(batches, None)
        except Exception:
            batches = islice(tables.iter(_BATCH_ROWS), given, None)
            raise

    while (batch := hub.retried(name, next_batch)) is not None:
        given += 1
        yield batch


def _fetched_batches(dataset: hub.Dataset, files: list[str], source: Source) -> _Batches:
    """One file at a time, so that none beyond `data.limit` is downloaded, or missed offline."""
    features = None
    for file in source.with_progress(files):
        dataset.download(file)
        load = partial(
            _datasets().load_dataset,
            str(dataset.folder),  # whose README.md may say how the files are read
            source.subset,
            data_files=glob.escape(file),
            streaming=True,
        )
        stream = load(features=features)["train"]
        if stream.info.builder_name == "json":
            # When a split is streamed whole, its first file decides the types of all.
            features = stream.features
        needed = _needed_columns(load, "train", stream, source)
        yield from needed.with_format("arrow").iter(_BATCH_ROWS)


def _needed_columns(
    load: "partial[IterableDatasetDict]", split: str, stream: "IterableDataset", source: Source
) -> "IterableDataset":
    """`stream` is `load()[split]`. Some formats must be loaded again, with further options."""
    names = stream.column_names or list(next(iter(stream), {}))
    columns = source.select(names)
    if stream.info.builder_name == "parquet":
        # `select_columns` alone would drop the others only after downloading them.
        stream = load(columns=columns)[split]
    elif stream.info.builder_name == "csv":
        # Left to guess, pandas reads 025 as 25 and NA as missing.
        datasets = _datasets()
        all_text = datasets.Features({name: datasets.Value("string") for name in names})
        stream = load(features=all_text, na_filter=False)[split]
    return stream.select_columns(columns)


def _datasets() -> ModuleType:
    """Imports `datasets` without torch, which it would otherwise import too."""
    # It reads USE_TORCH once, on import. Other libraries must not see our value.
    with patch.dict(os.environ, {} if "torch" in sys.modules else {"USE_TORCH": "0"}):
        import datasets
    return datasets


def _rows(name: str, batches: _Batches) -> Rows:
    number = 0
    for batch in batches:
        encoded = [field for field in batch.schema if _needs_decoding(field.type)]
        for start in range(0, batch.num_rows, _BATCH_ROWS):
            for row in batch.slice(start, _BATCH_ROWS).to_pylist():
                number += 1
                for field in encoded:
                    row[field.name] = _decoded(row[field.name], field.type)
                yield f"{name}, row {number}", row


def _is_json(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.json"


def _needs_decoding(kind: pa.DataType) -> bool:
    if _is_json(kind) or pa.types.is_map(kind):
        return True
    return any(_needs_decoding(kind.field(index).type) for index in range(kind.num_fields))


def _decoded(value: Cell, kind: pa.DataType) -> Cell:
    """`datasets` keeps uneven values as JSON text, at any depth, and Arrow gives maps as pairs."""
    if value is None or not _needs_decoding(kind):
        return value
    if _is_json(kind):
        return json.loads(value, parse_int=Number, parse_float=Number)
    if pa.types.is_map(kind):
        return {str(key): _decoded(item, kind.item_type) for key, item in value}
    if pa.types.is_struct(kind):
        return {field.name: _decoded(value[field.name], field.type) for field in kind}
    return [_decoded(item, kind.value_type) for item in value]
