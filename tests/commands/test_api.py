"""`motab_train.train`, and the examples."""

import asyncio
import subprocess
import sys

import pytest

import motab_train
import support
from toy_answers import solve

SMALL = {"rounds": 1, "data.limit": 12, "eval.limit": 8, "wandb.mode": "disabled"}


def test_a_mistake_raises_and_nothing_imports_torch():
    script = (
        "import sys, motab_train\n"
        "try: motab_train.train('toy', {'motab.gama0': 0.5})\n"
        "except motab_train.UserError as error: print(error, 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output == "Unknown key 'motab.gama0'. Did you mean 'motab.gamma0'? False\n"
    with pytest.raises(motab_train.UserError, match=r"FILE\.py:NAME"):
        motab_train.train("toy", {"grader": len})


@pytest.mark.slow
def test_the_example_grader_from_inside_an_event_loop(tmp_path, toy_student, capsys):
    settings = SMALL | {"output_dir": tmp_path / "run", "student.temperature": 0}
    settings |= {"eval.max_tokens": 7}
    settings |= {"grader": f"{support.ROOT}/examples/grader.py:every_step_is_right"}

    async def notebook_cell():
        return motab_train.train("toy_rft", settings | {"data.limit": 30})

    run = asyncio.run(notebook_cell())
    right = [t.text == solve(t.question) for t in run.trajectories()]
    assert [bool(t.loss_spans) for t in run.trajectories(1)] == right
    assert set(right) == {True, False} and "Round 1 training" in capsys.readouterr().out
    assert list(run.by_round("eval/test/pass@1")) == [0, 1] and run.path == tmp_path / "run"
    assert run.by_round("eval/test/mean_length") == {0: 7, 1: 7}
    with pytest.raises(motab_train.UserError, match="made with another recipe"):
        motab_train.train("toy_rft", settings | {"seed": 1})


@pytest.mark.slow
@pytest.mark.long
def test_every_rank_of_a_launched_script_calls_it_twice(tmp_path, toy_student):
    """The second call finds the run finished, and so is quick, but its ranks still meet."""
    settings = SMALL | {"output_dir": str(tmp_path / "run"), "eval.benchmarks": []}
    (tmp_path / "mine.py").write_text(
        "import motab_train\n"
        f"runs = [motab_train.train('toy_rft', {settings}) for _ in range(2)]\n"
        "print(f'trajectories: {len(list(runs[1].trajectories()))}')\n"
    )
    output = support.run(module="mine", ranks=2, cwd=tmp_path)
    assert output.count("trajectories: 12") == 2 and "on 2 rank(s)" in output
    assert "has finished" in output
