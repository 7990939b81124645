"""An exported conversation renders to the tokens that were trained on, or the export says not."""

import json
import logging
import shutil

import msgspec
import pytest
from transformers import PreTrainedTokenizerFast

from family_tokenizers import DATE, FAMILIES, load, published
from motab_train.errors import UserError
from motab_train.reporting.export import export_samples
from motab_train.store.trajectory import Trajectory

HISTORY = [("system", "Be brief."), ("user", "One?"), ("assistant", "1.")]


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("motab_train"), "propagate", True)
    return lambda: [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]


def sample(chat, text=None, history=(), finished=True, ids=None, end=None):
    close = chat.format.reasoning_close
    text = text or (f"So.{close}Four." if close else "Four.")
    prompt = chat.prompt("What is 2+2?", history).ids
    ids = ids or published(chat.name)(text)  # Mistral's begin with a space, as its model's do
    ending = [end or chat.end_of_turn] * finished
    return Trajectory(
        id="0-0",
        question_id="0",
        round=1,
        method="motab",
        question="What is 2+2?",
        history=list(history),
        reasoning_open=chat.format.reasoning_open,
        text=chat.decode(ids),
        token_ids=[*prompt, *ids, *ending],
        prompt_length=len(prompt),
        loss_spans=[(len(prompt), len(prompt) + len(ids) + finished)],
        teacher_prompt=None,
        steps=[],
        finished=finished,
    )


def export(tmp_path, samples, format="messages"):
    run, out = tmp_path / "run", tmp_path / "out.jsonl"
    (run / "round_01").mkdir(parents=True, exist_ok=True)
    (run / "recipe.yaml").write_text(f"student: {{model: {tmp_path / 'model'}}}")
    (run / "run.json").write_text(json.dumps({"date": DATE.isoformat(), "wandb_id": "a"}))
    lines = msgspec.json.Encoder().encode_lines(samples)
    (run / "round_01" / "trajectories.jsonl").write_bytes(lines)
    export_samples(run, format, out, force=True)
    return [json.loads(line) for line in out.read_bytes().splitlines()]


@pytest.mark.parametrize("family", [f for f in FAMILIES if not f.startswith("r1")])
def test_messages_render_to_the_trained_tokens(family, tmp_path, warnings):
    chat = load(family, tmp_path / "model")
    samples = [sample(chat), sample(chat, history=HISTORY)]
    tokenizer = PreTrainedTokenizerFast.from_pretrained(chat.name)
    for one, row in zip(samples, export(tmp_path, samples), strict=True):
        variables = row.get("chat_template_kwargs", {}) | {"strftime_now": DATE.strftime}
        text = tokenizer.apply_chat_template(row["messages"], tokenize=False, **variables)
        ids = published(chat.name)(text)
        assert ids[: len(one.token_ids)] == one.token_ids
        assert chat.decode(ids[len(one.token_ids) :]) in ("", "\n", "<|endoftext|>")
        assert len(row["messages"]) == len(one.history) + 2
    assert not warnings()


def test_gpt_oss_reasons_in_its_own_field(tmp_path, warnings):
    chat = load("gpt_oss", tmp_path / "model")
    whole, cut = export(tmp_path, [sample(chat), sample(chat, "So.", finished=False)])
    assert whole["messages"][1] == {"role": "assistant", "thinking": "So.", "content": "Four."}
    assert cut["messages"][1] == {"role": "assistant", "thinking": "So.", "content": ""}
    assert ["cut short" in warning for warning in warnings()] == [True]


@pytest.mark.parametrize(
    ("family", "format", "change", "reason"),
    [
        ("r1_llama", "messages", {}, "drops the reasoning"),
        ("gpt_oss", "alpaca", {}, "refuses the conversation"),
        ("qwen3", "messages", {"text": "So.\n\n</think>\n\n4"}, "changes the response"),
        ("llama3", "alpaca", {"text": "Four.\n"}, "changes the response"),
        ("smollm2", "messages", {"ids": [50, 78]}, "encoding it again"),  # "So" as "S", "o"
        ("smollm2", "messages", {"end": 303}, "another token"),
    ],
)
def test_what_cannot_render_is_counted(family, format, change, reason, tmp_path, warnings):
    chat = load(family, tmp_path / "model")
    [row] = export(tmp_path, [sample(chat, **change)], format)
    [warning] = warnings()
    assert warning.startswith("1 of 1 samples do not render") and reason in warning
    assert "So" in json.dumps(row) or not chat.format.thinks


def test_the_runs_own_copy_stands_in_for_a_student_that_has_moved(tmp_path, warnings):
    one = sample(load("gpt_oss", tmp_path / "model"))
    shutil.move(tmp_path / "model", tmp_path / "run" / "final")
    assert export(tmp_path, [one])[0]["messages"][1]["thinking"] == "So."
    assert not warnings()


def test_alpaca_holds_the_earlier_turns(tmp_path, warnings):
    chat = load("qwen2.5", tmp_path / "model")
    assert export(tmp_path, [sample(chat, history=HISTORY)], "alpaca") == [
        {
            "instruction": "What is 2+2?",
            "input": "",
            "output": "Four.",
            "system": "Be brief.",
            "history": [["One?", "1."]],
        }
    ]
    assert not warnings()
    with pytest.raises(UserError, match="not pairs"):
        export(tmp_path, [sample(chat, history=HISTORY[:2])], "alpaca")
