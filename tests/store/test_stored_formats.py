"""Format 1, spelled out. Stored runs must keep opening, so these literals never change."""

import pytest

from motab_train.errors import UserError
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import parse_trajectory, trajectory_line

TRAJECTORY = rb"""{"format": 1, "id": "0-0", "question_id": "a", "round": 1, "method": "motab",
"question": "1 + 1?\u2028", "token_ids": [5, 6, 7, 8, 9], "prompt_length": 2,
"loss_spans": [[3, 5]],
"text": "3.However,2.", "teacher_prompt": "1 + 1?", "breach": 1, "backtrack": 1, "correction": "2.",
"steps": [{"start": 2, "end": 3, "text": "3.", "value": 0.1, "entropy": 0.0, "boundary": 0.3}],
"finished": true}"""


def test_a_trajectory():
    trajectory = parse_trajectory(TRAJECTORY, "here")
    assert (trajectory.trained_tokens, trajectory.steps[0].author) == (2, "student")
    [line] = trajectory_line(trajectory).decode().splitlines()
    assert parse_trajectory(line.encode(), "here") == trajectory
    with pytest.raises(UserError, match="Upgrade"):
        parse_trajectory(TRAJECTORY.replace(b'"format": 1', b'"format": 2'), "here")


def test_a_runs_progress(tmp_path):
    files = {
        "run.json": '{"format":1,"date":"2025-03-14","wandb_id":"abc","finished_rounds":0}',
        "round_01/done": "10\n",
        "checkpoints/step_00000013/position.json": (
            '{"format":1,"round":2,"batch":0,"step":3,"total_steps":13}'
        ),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    run = RunDir(tmp_path)
    assert (run.info().date, run.rounds_done(), run.steps_done(1)) == ("2025-03-14", 1, 10)
    assert (run.position().round, run.position().step, run.position().total_steps) == (2, 3, 13)
