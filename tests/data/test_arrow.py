"""Parquet, saved folders and hub names. The hub is a stand-in on loopback."""

import json
import os
import subprocess
import sys

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from motab_train.config.settings import DataSettings
from motab_train.data import Question, arrow, load_questions, sources
from motab_train.data.rows import Source
from motab_train.errors import UserError
from motab_train.utils.hub import HubBusy
from stand_in_hub import stand_in_hub

COLUMNS = {
    "category": ["code", "math", "math", "math", "math"],
    "input": ["a", "é", "é", "", "c"],
    "output": ["long"] * 5,
    "answer": ["1", "025", "2", "3", "NA"],
}
MATH = {"where": {"category": "math"}, "distinct": True}
EXPECTED = [Question("1", "é", "025"), Question("4", "c", "NA")]
KINDS = ["x.parquet", "saved", "splits", "hub_parquet", "hub_arrow", "hub_csv", "hub_jsonl"]


def load(path, **settings):
    return load_questions(DataSettings(path=str(path), **settings))


@pytest.fixture(autouse=True)
def served(monkeypatch, tmp_path):
    with stand_in_hub(monkeypatch, tmp_path / "home") as served:
        yield served


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    table = pa.table(COLUMNS)
    data = datasets.Dataset(table)
    pq.write_table(table, folder / "x.parquet")
    data.save_to_disk(folder / "saved", num_shards=2)
    datasets.DatasetDict(test=data.select([0]), train=data).save_to_disk(folder / "splits")
    for kind in KINDS[3:]:
        (folder / kind).mkdir()
    pq.write_table(table, folder / "hub_parquet/train.parquet")
    with pa.ipc.new_stream(str(folder / "hub_arrow/train.arrow"), table.schema) as writer:
        writer.write(table)
    data.to_csv(folder / "hub_csv/train.csv")
    data.to_json(folder / "hub_jsonl/train.jsonl")
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_needed_columns_become_rows(folder, kind, monkeypatch, caplog, served):
    seen = set()
    monkeypatch.setattr(sources, "check_limits", lambda location, row: seen.update(row))
    served.publish("datasets/a/b", folder / kind)
    assert load("a/b" if kind.startswith("hub") else folder / kind, **MATH) == EXPECTED
    assert seen == {"category", "input", "answer"}
    assert "row 4 is skipped, because the question is empty" in caplog.text


@pytest.mark.parametrize("kind", KINDS)
def test_raw_rows_have_every_column(folder, kind):
    location, row = next(sources.read_rows(Source(str(folder / kind))))
    file = f"{kind}/train.{kind[4:]}" if kind.startswith("hub") else kind
    place = {"hub_csv": "line 2", "hub_jsonl": "line 1"}.get(kind, "row 1")
    assert location == f"{folder / file}, {place}"
    assert row == {name: values[0] for name, values in COLUMNS.items()}


def test_splits(folder):
    assert load(folder / "splits", split="test") == [Question("0", "a", "1")]
    with pytest.raises(UserError, match="one of: test, train"):
        load(folder / "splits", split="dev")
    with pytest.raises(UserError, match="one of: train"):
        load(folder / "hub_jsonl", split="dev")


@pytest.mark.parametrize("name", ["nvidia/AceReason-1.1-SFT", "a/s1K-1.1", "hf://datasets/a/b.c"])
def test_hub_names(folder, name, served):
    served.publish(f"datasets/{name.removeprefix('hf://datasets/')}", folder / "hub_parquet")
    assert load(name, **MATH) == EXPECTED


def test_a_hub_failure_is_explained():
    with pytest.raises(UserError, match=r"(?s)owner/name .*NotFound.*hf auth login") as error:
        load("owner/name")
    assert not isinstance(error.value, HubBusy)


@pytest.mark.parametrize("path", ["x.csv", "absent/x.jsonl", "./a", "/absent/a", "data/a", "a/b/c"])
def test_a_mistyped_path_is_not_sent_to_the_hub(path, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(arrow, "read_dataset", lambda *args: pytest.fail("asked the hub"))
    with pytest.raises(UserError, match="does not exist"):
        load(path)


def test_printing_is_utf8_and_needs_no_torch(folder, tmp_path):
    program = f"""
import os, sys
from motab_train.data import print_questions
from motab_train.config.settings import DataSettings
for path in sys.argv[1:]:
    print_questions(DataSettings(path=path, **{MATH}))
assert "torch" not in sys.modules and "USE_TORCH" not in os.environ
"""
    result = subprocess.run(
        [sys.executable, "-c", program, *(folder / kind for kind in KINDS)],
        env=os.environ
        | {"PYTHONIOENCODING": "ascii", "HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path)},
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr.decode()
    printed = [{"id": q.id, "question": q.question, "answer": q.answer} for q in EXPECTED]
    assert [json.loads(line) for line in result.stdout.splitlines()] == printed * len(KINDS)
