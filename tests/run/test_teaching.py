"""Whole runs in which the teacher idles, moves with the student, sleeps or works apart."""

import json
import re
import shutil

import pytest
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

import family_models
import kills
import oracle
import support

pytestmark = pytest.mark.slow


def samples(folder, round=1):
    return [t["token_ids"] for t in support.lines(folder / f"round_0{round}/trajectories.jsonl")]


def test_an_idle_teacher_stops_the_round_early_and_loses_nothing(tiny, tmp_path):
    keys = {"motab.min_backtrack_rate": 0.02, "data.limit": 10, "student.temperature": 1}
    keys |= {"synthesis.samples_per_question": 8}
    run = tmp_path / "run"
    output = tiny(keys | {"motab.gamma0": 0}, status=1, verb="synthesize")
    assert "0% of round 1's first 32 trajectories" in output
    first = support.lines(run / "round_01/trajectories.rank0.jsonl")
    assert len(first) == 32

    suggested = output.partition("suggest motab.gamma0=")[2].split()[0]
    tiny(keys | {"motab.gamma0": suggested}, verb="synthesize")
    assert [support.lines(f) for f in run.glob("round_01/set_aside/*/*")] == [first]
    [row] = support.lines(run / "metrics.jsonl")
    assert row["synthesis/backtrack_rate"] == pytest.approx(0.5, abs=0.2)
    assert row["synthesis/trajectories"] == 80 and not (run / "round_01/idle").exists()


@pytest.mark.long
def test_engines_that_sleep_between_turns_give_the_same_run(tmp_path, unbroken):
    changes = ("synthesis.sleep_between_turns=true", "train.offload=park")
    assert "sleeps through" in support.run(*support.small(tmp_path, *changes), ranks=2)
    assert (tmp_path / "logs/teacher_0.log").read_text().count("to fall asleep") > 8
    for round in (1, 2):
        assert samples(tmp_path, round) == samples(unbroken(2)[0], round)
    ours, theirs = (support.weights(folder / "final") for folder in (tmp_path, unbroken(2)[0]))
    assert all(ours[name].equal(theirs[name]) for name in theirs)


@pytest.mark.long
def test_a_teacher_apart_that_speculates_gives_the_same_samples(tmp_path, unbroken):
    ngram = "{method: ngram, num_speculative_tokens: 3, prompt_lookup_max: 3, prompt_lookup_min: 1}"
    changes = ("teacher.gpus=1", f"teacher.engine_args.speculative_config={ngram}")
    assert "to itself" in support.run("synthesize", *support.small(tmp_path, *changes))
    assert "SpeculativeConfig(method='ngram'" in (tmp_path / "logs/teacher_0.log").read_text()
    assert samples(tmp_path) == samples(unbroken(1)[0])
    for t in support.lines(tmp_path / "round_01/trajectories.jsonl"):
        oracle.assert_scores_match(support.toy_recipe().teacher.model, t)


@pytest.mark.long
def test_an_averaged_teacher_survives_a_kill(tmp_path):
    model, folder = support.tiny_qwen(tmp_path / "model"), tmp_path / "run"
    changes = (f"student.model={model}", "teacher.model=self", "teacher.ema=0.75", "rounds=3")
    changes += ("data.limit=6", "max_length=48", "eval.max_tokens=70", "train.learning_rate=1e-2")
    job = kills.Job(folder, 1, *changes)
    job.wait_for(lambda run: (run / "round_02/teacher").exists())
    family = job.members()
    family["rank"][0].kill()
    job.wait_until_gone(family["everything"])
    support.run(*support.small(folder, *changes))

    responses = support.lines(folder / "round_00/eval/test.jsonl")
    assert max(r["tokens"]["student_generated"] for r in responses) == 70  # beyond max_length
    expected = support.weights(model)
    for round in (2, 3):
        student = support.weights(folder / f"round_0{round - 1}/student")
        expected = {name: 0.75 * expected[name] + 0.25 * student[name] for name in expected}
        teacher = shutil.copytree(model, tmp_path / f"teacher{round}")
        save_file(expected, teacher / "model.safetensors", metadata={"format": "pt"})
        for t in support.lines(folder / f"round_0{round}/trajectories.jsonl"):
            oracle.assert_scores_match(teacher, t)


@pytest.mark.long
def test_smols_student_answers_in_plain_transformers(tmp_path):
    changes = ("rounds=1", "synthesis.questions_per_round=3", "eval.limit=2", "eval.max_tokens=5")
    changes += ("student.kv_cache_gib=0.1", "teacher.kv_cache_gib=0.2")
    output = support.run("--recipe", "smol", f"output_dir={tmp_path}", *changes)
    assert "100% never end, 5 tokens" in output and "line 1" not in output
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "final")
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "final")
    [first, _] = support.lines(tmp_path / "round_01/eval/words_test.jsonl")
    turns = [
        {"role": "system", "content": "Solve it."},
        {"role": "user", "content": first["question"]},
    ]
    prompt = tokenizer.apply_chat_template(turns, add_generation_prompt=True, return_tensors="pt")
    written = model.generate(**prompt, max_new_tokens=5, do_sample=False)[0, -5:]
    assert tokenizer.decode(written) == first["response"]


@pytest.mark.long
def test_a_dialogue_goes_through_two_new_families_and_lora(tmp_path):
    student, teacher = (
        family_models.save(family_models.FAMILIES[name], tmp_path / name)
        for name in ("qwen3.5_vision", "gemma3")
    )
    row = {"system": "Be brief.", "history": [["Two?", "Yes."]], "instruction": "And doubled?"}
    (tmp_path / "q.json").write_text(json.dumps([row] * 3))
    changes = (f"student.model={student}", f"teacher.model={teacher}", "train.lora.rank=4")
    changes += (f"data.path={tmp_path / 'q.json'}", "max_length=160", "eval.benchmarks=[]")
    output = support.run(*support.small(tmp_path / "run", *changes, "rounds=1", "motab.alpha=0"))
    assert "unpacked" in output and (tmp_path / "run/final/adapter").is_dir()
    [t, *_] = support.lines(tmp_path / "run/round_01/trajectories.jsonl")
    own = AutoTokenizer.from_pretrained(tmp_path / "run/final").decode(t["token_ids"])
    for prompt in (own, t["teacher_prompt"]):
        assert re.search(r"(?s)Be brief\..*Two\?.*Yes\..*And doubled\?", prompt)
    assert t["breach"] and "<start_of_turn>" in t["teacher_prompt"] and "<|im_start|>" in own
    AutoModelForCausalLM.from_pretrained(tmp_path / "run/final")
