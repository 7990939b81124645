"""Models and data sets from a stand-in hub: pinned, kept for use offline, and asked for again."""

import io
import json
import os

import datasets
import huggingface_hub
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from family_tokenizers import DATE, published, save_without_weights
from motab_train.chat import ChatModel
from motab_train.commands.fetch import fetch
from motab_train.config.settings import DataSettings, Recipe
from motab_train.data import load_questions
from motab_train.errors import UserError
from motab_train.evaluation.benchmarks import load_benchmarks
from motab_train.utils import hub as client
from motab_train.utils.hub import HubBusy, fetching, model_folder, pinned, short_name
from stand_in_hub import stand_in_hub

MODEL = {"config.json": b"{}", "tokenizer.json": b"{}", "model.safetensors": b"1"}


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with stand_in_hub(monkeypatch, tmp_path / "home") as hub:
        yield hub


@pytest.fixture
def go_offline(monkeypatch, hub):
    def go_offline():
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
        monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
        hub.requests.clear()

    return go_offline


@pytest.fixture
def large(monkeypatch):
    """Makes every data set one that is streamed."""
    monkeypatch.setattr(client, "SMALL_DATASET_BYTES", 0)


@pytest.fixture(params=["small", "large"])
def either_size(request):
    if request.param == "large":
        request.getfixturevalue("large")


def shards(kind="parquet", size=300, word="q"):
    """Two files, whose questions are numbered from 0."""
    files = {"README.md": b"Made up."}
    for shard in range(2):
        numbers = range(shard * size, (shard + 1) * size)
        rows = [{"question": f"{word}{n}", "answer": f"0{n}", "level": n % 2} for n in numbers]
        sink = io.BytesIO()
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), sink)
        elif kind == "arrow":
            table = pa.Table.from_pylist(rows)
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write(table)
        elif kind == "csv":
            lines = [rows[0], *(row.values() for row in rows)]
            sink.writelines(",".join(map(str, line)).encode() + b"\n" for line in lines)
        else:
            sink.writelines(json.dumps(row).encode() + b"\n" for row in rows)
        files[f"data/train-{shard}.{kind}"] = sink.getvalue()
    return files


def read(**data):
    return [(q.question, q.answer) for q in load_questions(DataSettings(path="a/b", **data))]


ALL = [(f"q{n}", f"0{n}") for n in range(600)]


def test_only_one_form_of_the_weights_is_fetched(hub):
    index = json.dumps({"weight_map": {"a": "m-1.safetensors", "b": "m-2.safetensors"}}).encode()
    small = ["config.json", "LICENSE", "additional_chat_templates/tools.jinja"]
    weights = ["m-1.safetensors", "m-2.safetensors"]
    unwanted = [
        "pytorch_model.bin",
        "consolidated.safetensors",
        "onnx/config.json",
        "original/a.pt",
    ]
    files = dict.fromkeys(small + weights + unwanted, b"{}")
    hub.publish("models/a/m", files | {"model.safetensors.index.json": index})
    small.append("model.safetensors.index.json")

    def held(folder):
        return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}

    assert held(model_folder("a/m", weights=False)) == set(small)
    assert held(folder := model_folder("a/m")) == set(small + weights)
    assert short_name(str(folder)) == "a/m"


def test_a_pinned_commit_outlasts_main_and_needs_no_network(hub):
    first = {
        "models/a/m": hub.publish("models/a/m", MODEL),
        "datasets/a/b": hub.publish("datasets/a/b", shards()),
    }
    with pinned(revisions := {}):
        model_folder("a/m", weights=False), read(limit=1)
    assert revisions == first
    hub.publish("models/a/m", MODEL | {"model.safetensors": b"2"})
    hub.publish("datasets/a/b", shards(word="new"))
    for _ in range(2):
        hub.requests.clear()
        with pinned(revisions):
            assert (model_folder("a/m") / "model.safetensors").read_bytes() == b"1"
            assert read() == ALL
    assert not hub.requests
    assert (model_folder("a/m") / "model.safetensors").read_bytes() == b"2"
    assert read(limit=1) == [("new0", "00")]


def test_a_model_offline(hub, go_offline):
    hub.publish("models/a/m", MODEL | {"LICENSE": b""})
    hub.publish("models/a/light", MODEL)
    # What an engine leaves, which wants no licence.
    huggingface_hub.snapshot_download("a/m", allow_patterns=list(MODEL))
    model_folder("a/light", weights=False)
    go_offline()
    assert (model_folder("a/m") / "model.safetensors").exists()
    for name in ("a/light", "a/absent"):
        with pytest.raises(UserError, match="motab-train fetch"):
            model_folder(name)


def test_a_snapshot_is_read_as_its_tokenizer_file_says(hub, tmp_path):
    (tmp_path / "r1").mkdir()
    name = "deepseek-ai/DeepSeek-R1-Distill-Llama-8B"  # which transformers mends only by name
    hub.publish(f"models/{name}", save_without_weights("r1_llama", tmp_path / "r1"))
    for model in (name, str(model_folder(name, weights=False))):
        prompt = ChatModel.load(model, date=DATE).prompt("What is the sum?")
        assert list(prompt.ids) == published(tmp_path / "r1")(prompt.text)


@pytest.mark.parametrize("kind", ["parquet", "jsonl"])
def test_a_small_data_set_that_was_read_is_there_offline(hub, go_offline, kind):
    hub.publish("datasets/a/b", shards(kind))
    assert read(limit=3) == ALL[:3]
    go_offline()
    assert read(where={"level": "1"}) == ALL[1::2] and read() == ALL and not hub.requests


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("kind", ["parquet", "jsonl", "arrow", "csv"])
def test_a_large_data_set_is_stored_only_by_fetching(hub, go_offline, tmp_path, kind):
    hub.publish("datasets/a/b", shards(kind))
    assert read() == ALL
    assert not list((tmp_path / "home").rglob("train-*"))
    with fetching():
        assert read(where={"level": "1"}) == ALL[1::2]
    go_offline()
    assert read(where={"level": "1"}) == ALL[1::2] and read() == ALL and not hub.requests


@pytest.mark.usefixtures("large")
def test_files_that_were_not_fetched_are_never_taken_for_the_end(hub, go_offline):
    hub.publish("datasets/a/b", shards())
    with fetching():
        assert read(limit=3) == ALL[:3]
    go_offline()
    assert read(limit=3) == ALL[:3]
    with pytest.raises(UserError, match="motab-train fetch"):
        read()


@pytest.mark.usefixtures("large")
def test_fetched_rows_are_the_streamed_rows(hub, go_offline, tmp_path):
    configs = [
        {"config_name": name, "data_files": [{"split": "dev", "path": f"{name}/*"}]}
        for name in ("easy", "hard")
    ]
    files = {
        "README.md": f"---\nconfigs: {json.dumps(configs)}\n---\n".encode(),
        "easy/0.jsonl": b'{"question": "a", "answer": 1}',
        "hard/0.jsonl": b'{"question": "b", "answer": 0.5}',
        "hard/1 [x].jsonl": b'{"question": "c", "answer": 2}',
    }
    hub.publish("datasets/a/b", files)
    streamed = read(subset="hard")
    assert [question for question, _ in streamed] == ["b", "c"]
    with fetching():
        assert read(subset="hard") == streamed
    assert not list((tmp_path / "home").rglob("easy"))
    go_offline()
    assert read(subset="hard") == streamed


def test_a_repository_that_save_to_disk_wrote(hub, go_offline, tmp_path):
    datasets.Dataset.from_dict({"question": ["Why?"]}).save_to_disk(tmp_path / "saved")
    hub.publish("datasets/a/b", tmp_path / "saved")
    assert read() == [("Why?", None)]
    with fetching():
        read()
    go_offline()
    assert read() == [("Why?", None)]


@pytest.mark.usefixtures("large")
def test_a_download_is_read_offline_only_if_it_is_whole(hub, go_offline):
    hub.publish("datasets/a/b", shards())
    folder = huggingface_hub.snapshot_download("a/b", repo_type="dataset")
    go_offline()
    assert read() == ALL
    os.remove(f"{folder}/data/train-1.parquet")
    with pytest.raises(UserError, match="motab-train fetch"):
        read()


@pytest.mark.usefixtures("either_size")
def test_a_folder_of_assets_that_cannot_be_written_stops_no_run(hub, tmp_path):
    hub.publish("datasets/a/b", shards())
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "assets").touch()
    assert read() == ALL


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("part", ["/api/", "/tree/", "README", "train-1", "model.safe"])
def test_a_busy_hub_is_asked_again(hub, status, part):
    hub.publish("models/a/m", MODEL)
    hub.publish("datasets/a/b", shards())
    failures = [status] * (2 if part in ("/api/", "/tree/") else 8)  # more than the client tries
    hub.fault = lambda path: failures.pop() if failures and part in path else None
    assert read() == ALL and (model_folder("a/m") / "model.safetensors").exists()
    assert not failures


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("part", ["/", "train-1"])
def test_a_hub_that_stays_busy_is_told_from_one_that_refuses(hub, part):
    hub.publish("datasets/a/b", shards())
    hub.fault = lambda path: 429 if part in path else None
    with pytest.raises(HubBusy, match="429"):
        read()


@pytest.mark.usefixtures("either_size")
def test_after_fetch_the_recipe_needs_no_network(hub, go_offline, tmp_path):
    for name in ("student", "teacher", "second", "served"):
        hub.publish(f"models/a/{name}", MODEL)
    hub.publish("datasets/a/b", shards())
    hub.publish("datasets/a/mix", {"train.jsonl": b'{"prompt": "Hi", "completion": "Hello"}'})
    rows = b'{"problem": "1+1?", "answer": "2", "level": 1, "subject": "Algebra", "unique_id": "a"}'
    hub.publish("datasets/HuggingFaceH4/MATH-500", {"test.jsonl": rows})
    hub.publish("datasets/math-ai/aime25", {"test.jsonl": rows})
    recipe = Recipe(
        student={"model": "a/student"},
        teacher={"model": "a/teacher"},
        teachers={
            "second": {"model": "a/second", "where": {"level": "1"}},
            "served": {"model": "a/served", "url": hub.url, "where": {"level": "0"}},
        },
        data={"path": "a/b", "limit": 5},
        train={"mix": {"path": "a/mix"}},
        eval={"benchmarks": ["math500"], "validation": "aime25"},
    )
    fetch(recipe)
    weights = (tmp_path / "home" / "hub").rglob("model.safetensors")
    assert {short_name(str(w.parent)) for w in weights} == {"a/student", "a/teacher", "a/second"}
    go_offline()
    fetch(recipe)
    assert load_benchmarks(Recipe(eval={"benchmarks": ["aime25"]}))
    assert not hub.requests


def test_a_busy_hub_drops_no_benchmark(hub):
    recipe = Recipe(eval={"benchmarks": ["math500"], "skip_unavailable": True})
    with pytest.raises(UserError, match="No benchmark is available"):
        load_benchmarks(recipe)
    hub.fault = lambda path: 503
    with pytest.raises(HubBusy):
        load_benchmarks(recipe)
