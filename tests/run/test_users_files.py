"""What a run does with the user's files in its folder, and with damaged files of its own."""

import shutil

import pytest

import support
import warm

pytestmark = pytest.mark.slow
OWN = {"notes.txt": "mine", ".git/HEAD": "main", "adapter/notes.txt": "mine too"}


def test_the_users_files_in_final_outlive_a_new_benchmark_and_a_new_round(tiny, tmp_path):
    run, final, keys = tmp_path / "run", tmp_path / "run/final", {"train.lora.rank": 2}
    tiny(keys)
    for name, text in OWN.items():
        (final / name).parent.mkdir(exist_ok=True)
        (final / name).write_text(text)
    (final / "link").symlink_to("nowhere")
    config = final / "generation_config.json"
    edited = config.read_text() + "\n\n"
    config.write_text(edited)

    shutil.copy(tmp_path / "test.jsonl", tmp_path / "more.jsonl")
    keys["eval.benchmarks"] = "[test.jsonl,more.jsonl]"
    tiny(keys)
    assert {name: (final / name).read_text() for name in OWN} == OWN
    assert config.read_text() == edited and "| more |" in (final / "README.md").read_text()

    (final / "README.md").write_text("My card")
    shutil.copy(tmp_path / "test.jsonl", tmp_path / "most.jsonl")
    assert "has been edited" in tiny(keys | {"eval.benchmarks": "[test.jsonl,most.jsonl]"})
    assert (final / "README.md").read_text() == "My card"

    assert "Old files of the same names" in tiny(keys | {"rounds": 2})
    assert {name: (final / name).read_text() for name in OWN} == OWN
    assert (final / "link").is_symlink() and "Stage 2" in (final / "README.md").read_text()
    for name in ("model.safetensors", "adapter/adapter_model.safetensors"):
        assert (final / name).read_bytes() == (run / "round_02/student" / name).read_bytes()
    aside = {path.name: path.read_text() for path in run.glob("set_aside/*/final/*")}
    assert aside == {"README.md": "My card", "generation_config.json": edited}


def test_final_takes_nothing_that_only_lay_beside_the_student(tiny, tmp_path):
    student = shutil.copytree(warm.TINY / "student", tmp_path / "student")
    needed = {path.name for path in student.iterdir()}
    for name in ("credentials.json", "keys.txt"):
        (student / name).write_text("{}")
    tiny({"student.model": student})
    tiny({"student.model": student, "rounds": 2})
    assert {path.name for path in (tmp_path / "run/final").iterdir()} == needed | {"README.md"}
    assert not (tmp_path / "run/set_aside").exists()


def test_a_damaged_file_is_named_before_any_model_loads(tiny, tmp_path):
    run = tmp_path / "run"
    tiny()
    for name, damage in [
        ("round_01/done", b"\0\0\0"),
        ("round_01/.trajectories.seconds", b""),
        ("round_01/eval/.test.seconds", b"\xff"),
        ("round_01/mixed.json", b"[[1,"),
        ("metrics.jsonl", b'{"round": "one"}\n'),
        ("metrics.jsonl", b'{"round": 1, "train/loss": null}\n'),
        ("metrics.jsonl", b'{"round": 1, "tr\n'),
        ("run.json", b'{"date": "\xff"}'),
    ]:
        path = run / name
        sound = path.read_bytes() if path.exists() else b"[]"
        path.write_bytes(damage)
        said = tiny({"rounds": 2}, status=2)
        assert name in said and "Loading the models" not in said
        path.write_bytes(sound)

    steps = int((run / "round_01/done").read_text())
    (run / "round_01/done").write_text("")  # the way on that the message gives
    tiny({"rounds": 2})
    numbers = [r["train/step"] for r in support.lines(run / "metrics.jsonl") if "train/step" in r]
    assert numbers == list(range(1, len(numbers) + 1)) and len(numbers) > steps


def test_the_console_chooses_the_best_round_on_validation(tiny, tmp_path):
    shutil.copy(tmp_path / "test.jsonl", tmp_path / "dev.jsonl")
    [best] = [
        line for line in tiny({"eval.validation": "dev.jsonl"}).splitlines() if "best" in line
    ]
    assert " on dev." in best
