import json
import os
import subprocess
import sys

import pytest

import support
from motab_train.commands.cli import main
from motab_train.config.key_reference import pages


def test_the_quick_verbs_import_no_torch(tmp_path):
    (tmp_path / "q.csv").write_text("Problem,Answer\nWhat is 5 * 5?,025\nAnd 2 + 2?,4\n")
    script = (
        "import sys; from motab_train.commands.cli import main\n"
        "for argv in (['recipes'], ['recipes', 'toy'], ['plan', '--recipe', 'qwen3_4b_limo'],\n"
        "             ['questions', 'q.csv', 'data.limit=1']): assert main(argv) == 0\n"
        "assert not {'torch', 'transformers'} & set(sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    last = json.loads(output.splitlines()[-1])
    assert last == {"id": "0", "question": "What is 5 * 5?", "answer": "025"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("trian --recipe toy", "Did you mean 'train'"),
        ("--recipe toy rounds=0", "rounds: Input should be greater than or equal to 1"),
        ("--recipe toy rounds", "Write key=value"),
        ("--recipe toy method=motb", "Did you mean 'motab'"),
        ("recipes toy method=stf", "Did you mean 'sft'"),
        ("--recipe gpt2_math student.model=", "needs student.model"),
        ("--recipe gpt2_math student.model=./nowhere", "student.model: there is no folder"),
        ("--recipe qwen3_4b_limo", "--recipe toy"),
        ("eval --recipe gpt2_math", "eval.benchmarks"),
        ("plan --recipe qwen3_4b_limo --gpus 2 --gpu-memory 24", "does not fit"),
        ("plan --recipe qwen3_4b_limo --gpus -1", "--gpus must be 0 or more"),
        ("report .", "not a run"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(command, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_key_given_as_a_flag_is_refused_with_the_right_form(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--recipe", "toy", "--learning_rate", "1e-4"])
    assert "--learning_rate. Set a recipe's keys as key=value" in capsys.readouterr().err


def test_the_generated_docs_are_current():
    for name, text in pages().items():
        assert (support.ROOT / "docs" / name).read_text() == text, "run `make docs`"


ASCII = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


@pytest.mark.slow
def test_the_verbs_in_an_ascii_locale_and_into_a_closed_pipe(tiny, tmp_path):
    rows = [{"question": f"Combien font {n} \u00d7 2, 小明?", "answer": "\u00e9"} for n in range(2)]
    for name in ("questions.jsonl", "test.jsonl"):
        (tmp_path / name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    tiny({"max_length": 48, "motab.revision_text": "Mais \u00e9,", "data.overlap": "keep"})
    commands = {
        "recipes": "toy",
        "recipes run/recipe.yaml": "Mais \u00e9",
        "questions questions.jsonl": "Combien",
        "plan --recipe qwen3_4b_limo": "GiB",
        "show run": "小明",
        "show run --eval test": "小明",
        "grade run/round_01/eval/test.jsonl": "pass@1",
        "report run": "report.html",
        "export run --format tokens --out samples.jsonl": "Wrote 2",
        "fork run --round 1 --out child rounds=2": "holds rounds",
        "--recipe run/recipe.yaml": "has finished",
    }
    options = {"cwd": tmp_path, "env": support.environment(**ASCII), "stderr": subprocess.PIPE}
    for command, expected in commands.items():
        argv = [*support.program(), *command.split()]
        done = subprocess.run(argv, stdout=subprocess.PIPE, **options)
        assert done.returncode == 0 and expected in done.stdout.decode(), done.stderr.decode()
    for command in ("recipes", "show run", "report run", "fork run --round 1 --out b rounds=2"):
        reading, writing = os.pipe()
        os.close(reading)
        done = subprocess.run([*support.program(), *command.split()], stdout=writing, **options)
        os.close(writing)
        assert done.returncode == 141 and b"Traceback" not in done.stderr


@pytest.mark.parametrize("value", ["null", "~", "[a, b]", "[]", "~no_such_user/run"])
def test_an_output_dir_that_names_no_folder_is_refused(value, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.yaml").write_text(f"extends: toy\noutput_dir: {value}")
    (tmp_path / "s.yaml").write_text(f"recipe: toy\narms: {{a: {{}}}}\noutput_dir: {value}")
    for command in (
        ["--recipe", "toy", f"output_dir={value}"],
        ["--recipe", "r.yaml"],
        ["compare", "s.yaml", "--dry-run"],
    ):
        assert main(command) == 2 and "output_dir: " in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"r.yaml", "s.yaml"}
