"""Rows of a hub data set, or of a folder of files that only it can open, streamed by `datasets`."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

from motab_train.data.arrow_ranges import ranged_batches
from motab_train.data.arrow_rows import BATCH_ROWS, batch_rows
from motab_train.data.batch_cache import Select, hub_batches
from motab_train.data.rows import Rows, Source, choose_split, counted
from motab_train.errors import UserError
from motab_train.utils.console import progress
from motab_train.utils.hub import FETCH_HINT

# Enough for one request to bring a batch's header and the short columns that follow it.
READ_AHEAD_BYTES = 2**19
_FIX = (
    "Check the name, data.subset and the network. A gated or private one needs `hf auth login`. "
    f"If its files disagree in their columns, download it and give the folder. {FETCH_HINT}"
)


def _batches(source: Source, name: str, commit: str | None, select: Select) -> Iterator[Any]:
    # `datasets` reads USE_TORCH once, on import. Other libraries must not see our value.
    with patch.dict(os.environ, {} if "torch" in sys.modules else {"USE_TORCH": "0"}):
        import datasets
        from fsspec.core import url_to_fs
    load = partial(datasets.load_dataset, name, source.subset, streaming=True, revision=commit)
    splits = load()
    split = choose_split(source, [str(split) for split in splits])
    stream = splits[split]
    if stream.info.builder_name == "arrow":  # of which `datasets` would download every column
        builder = datasets.load_dataset_builder(name, source.subset, revision=commit)
        for filesystem, path in map(url_to_fs, counted(builder.config.data_files[split], source)):
            with filesystem.open(path, block_size=READ_AHEAD_BYTES) as file:
                yield from ranged_batches(file, select)
        return
    names = stream.column_names or list(next(iter(stream), {}))
    columns = select(names)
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


def read_hub(name: str, source: Source) -> Rows:
    source._chosen.add("split")  # Even if the rows were kept, and the hub is not asked.
    key, stream = (source.subset, source.split), partial(_batches, source)
    try:
        batches = hub_batches(name, key, source.select, source.choices, stream)
        yield from batch_rows(source.path, batches)
    except UserError:
        raise
    # `datasets`, the hub's client and its HTTP library share no base class for their errors.
    except Exception as error:
        fix = "Name one file in the folder, or check data.subset." if os.path.isdir(name) else _FIX
        cause = f"{type(error).__name__}: {error}"
        raise UserError(f"Cannot read the data set {source.path} ({cause}). {fix}") from error
