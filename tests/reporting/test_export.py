import json
import logging
import shutil
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pyarrow.parquet as pq
import pytest

import warm
from motab_train.commands.cli import main
from motab_train.errors import UserError
from motab_train.reporting.export import FORMATS, ROW_GROUP_SAMPLES, export_samples
from motab_train.store.targets import Targets, write_targets
from motab_train.store.trajectory import Trajectory


def sample(**changes):
    fields = {
        "id": "0-0",
        "question_id": "0",
        "round": 1,
        "method": "motab",
        "question": "π?",
        "prompt": "Solve: π?",
        "reasoning_open": "<think>\n",
        "text": "It is 6.",
        "token_ids": [10, 11, 12, 13, 14, 15, 16],
        "prompt_length": 2,
        "loss_spans": [(2, 7)],
        "teacher_prompt": None,
        "steps": [],
        "finished": True,
    }
    return Trajectory(**fields | changes)


MASKED = sample(loss_spans=[(2, 3), (5, 7)])
FILTERED = sample(loss_spans=[], filtered="wrong answer")


def make_run(tmp_path, *rounds):
    for number, samples in enumerate(rounds, 1):
        folder = tmp_path / "run" / f"round_{number:02d}"
        folder.mkdir(parents=True)
        (folder / "trajectories.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(samples))
    return tmp_path / "run"


def read_lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def test_text_formats_hold_the_prompt_and_the_opened_reasoning(tmp_path):
    run, out = make_run(tmp_path, [sample(), FILTERED]), tmp_path / "new" / "out.jsonl"
    assert export_samples(run, "messages", out) == 1
    user = {"role": "user", "content": "Solve: π?"}
    assistant = {"role": "assistant", "content": "<think>\nIt is 6."}
    assert read_lines(out) == [{"messages": [user, assistant]}]
    assert export_samples(run, "alpaca", out, force=True) == 1
    assert read_lines(out) == [
        {"instruction": "Solve: π?", "input": "", "output": "<think>\nIt is 6."}
    ]


def test_tokens_keep_the_mask_across_row_groups(tmp_path):
    count, out = ROW_GROUP_SAMPLES + 1, tmp_path / "out.parquet"
    assert export_samples(make_run(tmp_path, [MASKED] * count), "tokens", out) == count
    row = {"input_ids": MASKED.token_ids, "labels": [-100, -100, 12, -100, -100, 15, 16]}
    assert pq.read_table(out).to_pylist() == [row] * count
    assert pq.ParquetFile(out).num_row_groups == 2


def test_finished_rounds_are_exported_in_order_or_singly(tmp_path):
    run = make_run(tmp_path, [sample(prompt="one")], [sample(prompt="two")], [sample()])
    (run / "round_03" / "trajectories.jsonl").rename(run / "round_03" / "rank_0.jsonl")
    out = tmp_path / "out.jsonl"
    for round, expected in [(None, ["one", "two"]), (2, ["two"])]:
        export_samples(run, "alpaca", out, round, force=True)
        assert [row["instruction"] for row in read_lines(out)] == expected


@pytest.mark.parametrize("format", FORMATS)
def test_what_is_lost_is_counted(format, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("motab_train"), "propagate", True)
    caplog.set_level(logging.INFO, "motab_train")
    samples = [MASKED] * 3 + [sample(finished=False)] * 2 + [sample(extra={"top_ids": ""})]
    out = tmp_path / ("out.parquet" if format == "tokens" else "out.jsonl")
    export_samples(make_run(tmp_path, samples + [FILTERED] * 4), format, out)
    assert "left out: 4." in caplog.text
    assert "The soft targets of 1 of 6 samples are left out" in caplog.text
    assert ("loses the loss mask: in 3 of 6" in caplog.text) == (format != "tokens")
    assert ("2 of 6 samples were cut short" in caplog.text) == (format != "tokens")

    caplog.clear()
    export_samples(make_run(tmp_path / "plain", [sample()]), format, out, force=True)
    assert len(caplog.records) == (format != "tokens")  # this run does not name its student
    assert ("cannot be checked" in caplog.text) == (format != "tokens")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "mesages"}, "Did you mean 'messages'"),
        ({"run": "absent"}, "not a folder"),
        ({"run": "."}, "no finished synthesis"),
        ({"round": 0}, "one of: 1, 2"),
        ({"round": 2}, "nothing to export"),
        ({"out": "run"}, "not a regular file"),
        ({"out": "run/round_02/trajectories.jsonl"}, "run's own files"),
        ({"out": "a_file/out.jsonl"}, "Cannot export"),
    ],
)
def test_mistakes_are_named(change, message, tmp_path):
    make_run(tmp_path, [sample()], [FILTERED])
    (tmp_path / "a_file").touch()
    asked = {"run": "run", "format": "messages", "out": "out.jsonl", "round": None} | change
    run, out = tmp_path / asked["run"], tmp_path / asked["out"]
    with pytest.raises(UserError, match=message):
        export_samples(run, asked["format"], out, asked["round"])
    assert not (tmp_path / "out.jsonl").exists()


@pytest.mark.parametrize("format", FORMATS)
def test_a_failed_export_leaves_the_earlier_file(format, tmp_path):
    run, out = make_run(tmp_path, [sample(), {"id": "broken"}]), tmp_path / "out"
    out.write_text("earlier")
    with pytest.raises(UserError, match="line 2"):
        export_samples(run, format, out, force=True)
    assert out.read_text() == "earlier"
    assert set(tmp_path.iterdir()) == {run, out}


def tiny_trainer(dataset, folder, steps):
    import torch
    from transformers import Qwen3Config, Qwen3ForCausalLM
    from trl import SFTConfig, SFTTrainer

    from motab_train.toy.tokenizer import build_tokenizer

    torch.manual_seed(0)
    tokenizer = build_tokenizer()
    config = Qwen3Config(
        vocab_size=len(tokenizer),
        hidden_size=16,
        intermediate_size=32,
        num_hidden_layers=1,
        num_attention_heads=1,
        num_key_value_heads=1,
        head_dim=16,
        initializer_range=0.5,  # so that tokens differ in loss, and a wrong mask shows
    )
    args = SFTConfig(
        output_dir=str(folder),
        max_steps=steps,
        per_device_train_batch_size=len(dataset),
        learning_rate=1e-2,
        logging_steps=1,
        use_cpu=True,
        bf16=False,
        gradient_checkpointing=False,
        report_to="none",
        save_strategy="no",
        disable_tqdm=True,
    )
    model = Qwen3ForCausalLM(config)
    return SFTTrainer(model, args, train_dataset=dataset, processing_class=tokenizer)


def losses(trainer):
    trainer.train()
    return [row["loss"] for row in trainer.state.log_history if "loss" in row]


@pytest.fixture
def datasets(monkeypatch):
    """The library, with TRL's telemetry and every other request to the hub turned off."""
    import datasets
    from accelerate.state import AcceleratorState
    from huggingface_hub import constants

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    yield datasets
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.slow
def test_trl_trains_from_messages(datasets, tmp_path):
    out = tmp_path / "out.jsonl"
    export_samples(make_run(tmp_path, [sample(), sample(text="Six.")]), "messages", out)
    dataset = datasets.Dataset.from_json(str(out), cache_dir=str(tmp_path / "cache"))
    trainer = tiny_trainer(dataset, tmp_path / "trl", steps=4)
    seen = trainer.processing_class.decode(trainer.train_dataset[0]["input_ids"])
    assert seen == "Q: Solve: π?\nA: <think>\nIt is 6.<|end|>"
    first, *_, last = losses(trainer)
    assert last < first


@pytest.mark.slow
def test_trl_trains_on_just_the_unmasked_tokens(datasets, tmp_path):
    import torch

    samples = [MASKED, sample(token_ids=list(range(40, 52)), loss_spans=[(2, 4), (9, 12)])]
    out = tmp_path / "out.parquet"
    export_samples(make_run(tmp_path, samples), "tokens", out)
    dataset = datasets.Dataset.from_parquet(str(out), cache_dir=str(tmp_path / "cache"))
    trainer = tiny_trainer(dataset, tmp_path / "trl", steps=4)

    trained, whole = [], []
    for s in samples:
        with torch.no_grad():
            logprobs = trainer.model(torch.tensor([s.token_ids])).logits[0].log_softmax(-1)
        loss = {i: -float(logprobs[i - 1, s.token_ids[i]]) for i in range(2, len(s.token_ids))}
        trained += [loss[i] for start, end in s.loss_spans for i in range(start, end)]
        whole += loss.values()
    first, *_, last = losses(trainer)
    assert first == pytest.approx(sum(trained) / len(trained), abs=1e-4)
    assert first != pytest.approx(sum(whole) / len(whole), abs=1e-2)
    assert last < first


@pytest.mark.parametrize("format", FORMATS)
def test_samples_can_carry_where_they_came_from(format, tmp_path):
    run = make_run(tmp_path, [sample()], [sample(id="3-1", round=2, breach=4)])
    out = tmp_path / "out"
    export_samples(run, format, out, with_ids=True)
    rows = pq.read_table(out).to_pylist() if format == "tokens" else read_lines(out)
    assert [(r["id"], r["round"], r["breach"]) for r in rows] == [("0-0", 1, None), ("3-1", 2, 4)]


def test_soft_targets_are_said_to_be_left_out(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("motab_train"), "propagate", True)
    run = make_run(tmp_path, [sample()], [sample()])
    targets = Targets(np.ones(7, bool), np.zeros((7, 1), np.int32), np.zeros((7, 1), np.float32))
    write_targets(
        run / "round_02/trajectories.jsonl", "own", SimpleNamespace(id="0-0", token_ids=[]), targets
    )
    export_samples(run, "tokens", tmp_path / "out.parquet")
    assert "The soft targets of 1 of 2 samples are left out" in caplog.text


@pytest.fixture
def neighbours(tmp_path, monkeypatch):
    """`run`, whose checkpoints are on another disk, and `other`, with links into and out of it."""
    monkeypatch.chdir(tmp_path)
    make_run(tmp_path, [sample()])
    for name in ("other/run.json", "other/recipe.yaml", "other/final/model.safetensors", "a/b"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("kept")
    Path("disk").mkdir()
    links = {"run/checkpoints": "disk", "other/round_01": "a", "to_folder": "other/final"}
    links |= {"to_file": "other/final/model.safetensors", "to_run": "other"}
    for link, target in links.items():
        Path(link).symlink_to(tmp_path / target)


@pytest.mark.parametrize(
    "out",
    [
        *("run/final/new.jsonl", "run/round_01/new.jsonl", "run/questions.jsonl", "disk/new"),
        *("other/final/model.safetensors", "other/metrics.jsonl", "other/round_01/b"),
        *("to_file", "to_folder/new", "to_run/round_01/b", "a/../other/run.json"),
    ],
)
def test_no_runs_own_files_are_written_among(out, neighbours, tmp_path):
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with pytest.raises(UserError, match="run's own files"):
        export_samples(Path("run"), "tokens", Path(out), force=True)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


@pytest.mark.parametrize("out", ["run/new", "other/exports/new", "final/new", "run/../new"])
def test_an_export_may_stand_beside_a_runs_files(out, neighbours):
    assert export_samples(Path("run"), "tokens", Path(out)) == 1


def test_a_file_is_replaced_only_with_force(tmp_path, capsys):
    run, out = make_run(tmp_path, [sample()]), tmp_path / "questions.jsonl"
    out.write_text("my questions")
    command = ["export", str(run), "--format", "alpaca", "--out", str(out)]
    assert main(command) == 2 and "--force" in capsys.readouterr().err
    assert out.read_text() == "my questions"
    assert main([*command, "--force"]) == 0 and len(read_lines(out)) == 1


def test_the_code_that_a_run_trusted_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "code")
    )
    run, mark = make_run(tmp_path, [sample()]), tmp_path / "ran"
    final = shutil.copytree(warm.TINY / "student", run / "final")
    (final / "theirs.py").write_text(f"open({str(mark)!r}, 'w').close()")
    config = json.loads((final / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "theirs.Config"}
    (final / "config.json").write_text(json.dumps(config))
    (run / "recipe.yaml").write_text("trust_remote_code: true")
    (run / "run.json").write_text('{"date": "2025-03-14", "wandb_id": "a"}')
    assert export_samples(run, "messages", tmp_path / "out.jsonl") == 1 and not mark.exists()
