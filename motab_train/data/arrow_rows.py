"""Rows of Parquet, Arrow and saved `datasets` folders, a batch of the needed columns at a time."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from motab_train.data import rows
from motab_train.data.arrow_ranges import children, whole_batches
from motab_train.data.paths import root_column
from motab_train.data.rows import Rows, Source, choose_split, counted
from motab_train.data.values import Number

BATCH_ROWS = 256
_DAMAGE = (pa.ArrowException, ValueError, KeyError)


def batch_rows(name: str, batches: Iterable[pa.RecordBatch | pa.Table]) -> Rows:
    number = 0
    for batch in batches:
        encoded = [field for field in batch.schema if _needs_decoding(field.type)]
        for start in range(0, batch.num_rows, BATCH_ROWS):
            for row in batch.slice(start, BATCH_ROWS).to_pylist():
                number += 1
                for field in encoded:
                    row[field.name] = _decoded(row[field.name], field.type)
                yield f"{name}, row {number}", row


def _is_json(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.json"


def _needs_decoding(kind: pa.DataType) -> bool:
    return _is_json(kind) or pa.types.is_map(kind) or any(map(_needs_decoding, children(kind)))


def _decoded(value: Any, kind: pa.DataType) -> Any:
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


def read_parquet(source: Source) -> Rows:
    path, options = Path(source.path).expanduser(), {"pre_buffer": False, "buffer_size": 2**20}
    with rows.reported(source, "Parquet", *_DAMAGE), pq.ParquetFile(path, **options) as file:
        columns = source.select(file.schema_arrow.names)
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            parts = map(group.column, range(group.num_columns))
            read = (part for part in parts if root_column(columns, part.path_in_schema))
            rows.check_expansion(source.path, sum(part.total_uncompressed_size for part in read))
        yield from batch_rows(source.path, file.iter_batches(BATCH_ROWS, columns=columns))


def read_arrow(source: Source) -> Rows:
    with rows.reported(source, "Arrow", *_DAMAGE):
        yield from batch_rows(source.path, _mapped_batches([Path(source.path)], source))


def read_saved(folder: Path, source: Source) -> Rows:
    # TypeError comes of a state.json or dataset_dict.json that holds something else.
    with rows.reported(source, "a saved data set", TypeError, *_DAMAGE):
        if (index := folder / "dataset_dict.json").is_file():
            folder /= choose_split(source, json.loads(index.read_bytes())["splits"])
        shards = json.loads((folder / "state.json").read_bytes())["_data_files"]
        paths = [folder / shard["filename"] for shard in shards]
        yield from batch_rows(source.path, _mapped_batches(counted(paths, source), source))


def _mapped_batches(paths: Iterable[Path], source: Source) -> Iterator[pa.RecordBatch]:
    for path in paths:
        # Mapped, so the pages of the other columns are never read.
        with pa.memory_map(str(path.expanduser())) as file:
            yield from whole_batches(file, source.select)
