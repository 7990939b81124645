"""Rows of a hub data set, or of a folder of files that only it can open, streamed by `datasets`."""

import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

from motab_train.base import _hub
from motab_train.base._batch_cache import hub_batches
from motab_train.base.console import progress
from motab_train.errors import UserError
from motab_train.questions.arrow_ranges import ranged_batches
from motab_train.questions.arrow_rows import BATCH_ROWS, batch_rows
from motab_train.questions.rows import Rows, Source, choose_split, counted

# Enough for one request to bring a batch's header and the short columns that follow it.
READ_AHEAD_BYTES = 2**19


def _import_datasets() -> ModuleType:
    """`datasets` reads USE_TORCH once, on import. Other libraries must not see our value."""
    before = os.environ.get("USE_TORCH")
    if "torch" not in sys.modules:
        os.environ["USE_TORCH"] = "0"
    try:
        import datasets
    finally:
        os.environ.pop("USE_TORCH", None)
        if before is not None:
            os.environ["USE_TORCH"] = before
    return datasets


def _batches(name: str, commit: str | None, source: Source) -> Iterator[Any]:
    datasets = _import_datasets()
    load = partial(datasets.load_dataset, name, source.subset, streaming=True, revision=commit)
    splits = load()
    split = choose_split(source, [str(split) for split in splits])
    stream = splits[split]
    if stream.info.builder_name == "arrow":
        builder = datasets.load_dataset_builder(name, source.subset, revision=commit)
        yield from _arrow_batches(builder.config.data_files[split], source)
        return
    names = stream.column_names or list(next(iter(stream), {}))
    columns = source.select(names)

    if stream.info.builder_name == "parquet":
        # `select_columns` alone would drop the others only after downloading them.
        stream = load(columns=columns)[split]
    elif stream.info.builder_name == "csv":
        # Left to guess, pandas reads 025 as 25 and NA as missing.
        text = datasets.Features({name: datasets.Value("string") for name in names})
        stream = load(features=text, na_filter=False)[split]
    known = (stream.info.splits or {}).get(split)
    with progress(f"Reading {source.path}", known.num_examples if known else 0, unit="row") as bar:
        for batch in stream.select_columns(columns).with_format("arrow").iter(BATCH_ROWS):
            yield batch
            bar.update(batch.num_rows)


def _arrow_batches(urls: list[str], source: Source) -> Iterator[Any]:
    """`datasets` would download every column."""
    from fsspec.core import url_to_fs

    for url in counted(urls, source):
        filesystem, path = url_to_fs(url)
        with filesystem.open(path, block_size=READ_AHEAD_BYTES) as file:
            yield from ranged_batches(file, source.select)


def read_hub(name: str, source: Source) -> Rows:
    def stream(path: str, commit: str | None, select: Any) -> Iterator[Any]:
        return _batches(path, commit, replace(source, select=select))

    try:
        batches = hub_batches(
            name, (source.subset, source.split), source.select, source.choices, stream
        )
        yield from batch_rows(source.path, batches)
    except UserError:
        raise
    # `datasets`, the hub's client and its HTTP library share no base class for their errors.
    except Exception as error:
        fix = (
            "Name one file in the folder, or check data.subset."
            if os.path.isdir(name)
            else "Check the name, data.subset and the network. A gated or private data set needs "
            "`hf auth login`. If its files disagree in their columns, download it and give the "
            f"folder. If you meant a local path, it does not exist. {_hub.FETCH_HINT}"
        )
        raise UserError(
            f"Cannot read the data set {source.path} ({type(error).__name__}: {error}). {fix}"
        ) from error
