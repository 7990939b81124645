"""What the user docs show. Programs, recipes and job scripts rely on every name here."""

import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import support
from motab_train.commands.cli import main

# Each name, with the parameters or attributes that the docs give it.
PYTHON = {
    "motab_train:train": "recipe overrides ranks",
    "motab_train:compare": "study",
    "motab_train:open_run": "path",
    "motab_train:RunResult": "path metrics by_round trajectories responses soft_targets",
    "motab_train:RunResult.by_round": "metric",
    "motab_train:RunResult.trajectories": "round",
    "motab_train:RunResult.responses": "benchmark round",
    "motab_train:RunResult.soft_targets": "round",
    "motab_train:UserError": "",
    "motab_train:RunError": "",
    "motab_train:Interrupted": "",
    "motab_train.methods:Sample": "steps end tail untrained filtered extra",
    "motab_train.methods:Passage": "steps over end ids text",
    "motab_train.methods:Step": "ids text author",
    "motab_train.methods:Task": (
        "student teacher end_of_turn is_correct gradable question round recipe options random "
        "method_round"
    ),
    "motab_train.methods:Method": (
        "write needs_teacher needs_answers needs_same_tokens options reads batch_questions loss "
        "top_k workload warnings"
    ),
    "motab_train.methods:Workload": "teacher_share few_turns student_scores candidates max_tokens",
    "motab_train.methods:motab.variant": "options",
    "motab_train.methods.protocols:ScoredStep": "value entropy",
    "motab_train.methods.protocols:Student.write": "after one_step max_tokens",
    "motab_train.methods.protocols:Student.score": "passage after",
    "motab_train.methods.protocols:Student.encode": "text",
    "motab_train.methods.protocols:Teacher.write": "after one_step temperature follows",
    "motab_train.methods.protocols:Teacher.score": "passage after",
    "motab_kernels:score_steps": "logits targets step_offsets top_k backend",
    # Users' copies of examples/slurm.sbatch import these.
    "motab_train.config.recipe:load_recipe": "name_or_file overrides",
    "motab_train.config.study:load_study": "name_or_file overrides",
    "motab_train.config._study:load_study": "name_or_file overrides",
    # Stored recipes name these graders.
    "motab_train.toy.maze:arrives": "response row",
    "motab_train.grading.feedback:on_answer": "response row",
    "motab_train.toy._two_tasks:is_right": "response row",
}
VERBS = {
    "train": "--recipe",
    "synthesize": "--recipe",
    "eval": "--recipe",
    "calibrate": "--recipe",
    "analyze": "--recipe",
    "plan": "--recipe --gpus --gpu-memory --nodes",
    "compare": "--dry-run --gpus --gpu-memory --nodes",
    "fork": "--round --out",
    "serve": "--recipe --host --port",
    "fetch": "--recipe",
    "check": "",
    "recipes": "",
    "questions": "",
    "grade": "--grader",
    "show": "--round --eval --wrong --id --limit --details",
    "report": "",
    "export": "--format --out --round --with-ids --force",
}


@pytest.mark.parametrize("name", PYTHON)
def test_a_python_name(name):
    found = pkgutil.resolve_name(name)
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    parameters = [] if is_error else list(inspect.signature(found).parameters)
    assert set(PYTHON[name].split()) <= {*parameters, *dir(found)}
    if inspect.isfunction(found):  # a call by position must still bind to the same names
        assert [p for p in parameters if p in PYTHON[name].split()] == PYTHON[name].split()


def test_the_four_decisions_of_a_variant():
    from motab_train.methods import motab

    own = {name: object() for name in ("boundary", "backtrack", "correction", "sample")}
    assert vars(motab.variant(**own).decisions) == own


@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_and_its_flags(verb, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([verb, "--help"])
    assert set(VERBS[verb].split()) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_every_released_key():
    """Keys may be added to that file, and never taken out."""
    from motab_train.config.recipe import schema_keys

    released = (support.ROOT / "tests/released/keys.txt").read_text().split()
    assert len(released) > 100 and set(released) <= {key for key, _ in schema_keys()}


@pytest.mark.parametrize(
    ("arguments", "folder"),
    [(["--recipe", "toy", "output_dir=here"], "here"), (["compare", "toy"], "runs/toy")],
)
def test_what_the_slurm_script_imports(arguments, folder):
    script = (support.ROOT / "examples/slurm.sbatch").read_text()
    [code] = re.findall(r"<<'PYTHON'\n(.*?)\nPYTHON", script, re.S)
    printed = subprocess.check_output(
        [sys.executable, "-c", code, *arguments], env=support.environment(), text=True
    )
    assert printed.split() == [str(support.ROOT / "accelerate_configs/multi_node.yaml"), folder]
