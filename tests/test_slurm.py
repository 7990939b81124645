"""examples/slurm.sbatch, with stand-ins for Slurm's commands and for the launcher."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import support

pytestmark = pytest.mark.slow
STAND_INS = {
    "scontrol": '[ "$2" != job ] || exec echo "  TresPerNode=$GRES"; echo "scontrol $*" >>calls; '
    '[ "$1" != show ] || printf "node1\\nnode2\\n"',
    "scancel": 'echo "scancel $*" >>calls; kill -TERM "$(cat launcher)"',
    "srun": 'while [ "$1" != bash ]; do shift; done; SLURM_NODEID=0 exec "$@"',
    "accelerate": 'printf "%s\\n" "$@" >arguments; echo $$ >launcher; eval "$ATTEMPT"',
}
TIMES_OUT = "trap 'exit 143' TERM; kill -USR1 $PPID; for _ in $(seq 600); do sleep 0.05; done"
SAVES = "echo '{}' >>'my run/round_01/trajectories.rank0.jsonl'; "
ONLY_LOGS = "echo '{}' >>'my run/metrics.jsonl'; echo >>'my run/round_01/.trajectories.seconds'; "


def submit(folder, attempt, *words, **env):
    """From a folder outside the checkout, and from a copy, as Slurm does it."""
    for name, text in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "my run/round_01").mkdir(parents=True)
    script = shutil.copy(support.ROOT / "examples/slurm.sbatch", folder / "slurm_script")
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    slurm = dict(SLURM_JOB_ID="70", SLURM_JOB_NODELIST="node[1-2]", SLURM_NNODES="2")
    slurm |= dict(SLURM_GPUS_ON_NODE="8", PATH=path, ATTEMPT=attempt)
    done = subprocess.run(
        ["bash", script, *(words or ("--recipe", "toy", "output_dir=my run"))],
        cwd=folder,
        env=support.environment(**slurm | env),
        capture_output=True,
        text=True,
        timeout=120,
    )
    return done, (folder / "calls").read_text().splitlines()[1:]


def test_an_array_task_uses_the_gpus_it_asked_for_and_requeues_only_itself(tmp_path):
    array = dict(SLURM_ARRAY_JOB_ID="70", SLURM_ARRAY_TASK_ID="3", SLURM_GPUS_PER_NODE="a100:4")
    words = ("--recipe=toy", "seed=%a", "output_dir=my run/%a")
    done, calls = submit(tmp_path, TIMES_OUT, *words, **array)
    assert calls == ["scancel --signal=TERM 70_3", "scontrol requeue 70_3"], done.stderr
    given = (tmp_path / "arguments").read_text().splitlines()
    after = dict(itertools.pairwise(given))
    assert after["--num_processes"] == "8" and after["--main_process_ip"] == "node1"
    assert after["--config_file"] == str(support.ROOT / "accelerate_configs/multi_node.yaml")
    assert given[-2:] == ["seed=3", "output_dir=my run/3"]


@pytest.mark.parametrize(
    ("attempt", "status", "requeued"),
    [
        (SAVES + TIMES_OUT, 143, True),
        (ONLY_LOGS + TIMES_OUT, 1, False),
        (SAVES + TIMES_OUT.replace("143", "0"), 0, False),
        (SAVES + "exit 2", 2, False),
    ],
    ids=["progress", "no progress", "finished just in time", "failed"],
)
def test_a_requeued_job_is_requeued_again_only_if_it_ran_out_of_time_with_new_work_saved(
    tmp_path, attempt, status, requeued
):
    done, calls = submit(tmp_path, attempt, SLURM_RESTART_COUNT="1")
    assert (done.returncode, "scontrol requeue 70" in calls) == (status, requeued), done.stderr
    assert ("longer --time" in done.stderr) == (status == 1)


@pytest.mark.parametrize("gres", ["gres/gpu:2", "gres:gpu:a100:2", "gres/gpu=2"])
def test_gres_sets_the_ranks_and_each_task_has_its_own_compile_cache(tmp_path, gres):
    array = dict(SLURM_ARRAY_JOB_ID="70", SLURM_ARRAY_TASK_ID="3", VLLM_CACHE_ROOT="/cache")
    done, _ = submit(tmp_path, "echo $VLLM_CACHE_ROOT", GRES=gres, **array)
    after = dict(itertools.pairwise((tmp_path / "arguments").read_text().splitlines()))
    assert after["--num_processes"] == "4" and done.stdout == "/cache/job_70_3\n"


def test_a_studys_progress_is_looked_for_in_its_folder(tmp_path):
    (tmp_path / "study.yaml").write_text(
        "{recipe: toy, arms: {a: {}}, seeds: [0], output_dir: my run}"
    )
    words = ("compare", "study.yaml")
    done, calls = submit(tmp_path, SAVES + TIMES_OUT, *words, SLURM_RESTART_COUNT="1")
    assert calls[-1] == "scontrol requeue 70", done.stderr
