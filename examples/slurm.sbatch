#!/bin/bash
#SBATCH --job-name=motab
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Trains on several nodes, and saves and requeues itself ten minutes before the time limit.
# usage: sbatch --gpus-per-node=8 examples/slurm.sbatch --recipe NAME output_dir=SHARED_FOLDER
# In a job array, %a stands for the task's index: seed=%a output_dir=SHARED_FOLDER/seed_%a
# Activate the environment first; the job inherits it.
set -u
job=$SLURM_JOB_ID
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID  # one task's plain id names the whole array
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi
# Under --exclusive the job holds all of a node's GPUs, but srun gives only those asked for.
gres=$(scontrol show job "$SLURM_JOB_ID" | sed -nE 's/.*TresPerNode=[^ ]*gpu[^ ,]*[:=]([0-9]+).*/\1/p')
asked=${SLURM_GPUS_PER_NODE:-$gres}
gpus=${RANKS_PER_NODE:-${asked:-${SLURM_GPUS_ON_NODE:?give sbatch --gpus-per-node}}}
ranks_per_node=${gpus##*:}  # as in a100:8
main=${MAIN_ADDRESS:-$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)}
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=540  # how long the ranks may take to save
# vLLM does not write its compile cache atomically, so jobs that start together each need their own.
export VLLM_CACHE_ROOT=${VLLM_CACHE_ROOT:-${XDG_CACHE_HOME:-$HOME/.cache}/vllm}/job_$job

# Slurm runs a copy of this script, so the installed package says where things are.
places=$(python - "$@" <<'PYTHON'
import argparse, pathlib, motab_train
from motab_train.config.recipe import load_recipe
from motab_train.config.study import load_study

parser = argparse.ArgumentParser()
parser.add_argument("--recipe")
args, words = parser.parse_known_args()
changes = [word for word in words if "=" in word]
if args.recipe:
    folder = load_recipe(args.recipe, changes).output_dir
else:  # compare STUDY
    folder = load_study(words[1], changes).folder
package = pathlib.Path(motab_train.__file__).parent
configs = (place / "accelerate_configs/multi_node.yaml" for place in (package, package.parent))
print(next(filter(pathlib.Path.exists, configs)), pathlib.Path(folder).expanduser(), sep="\n")
PYTHON
) || exit 2
{ read -r config; read -r folder; } <<<"$places"

saved_work() {
    find "$folder/" -type f -size +0c ! -name metrics.jsonl \
        \( -name '*.jsonl' -o -name position.json -o -path '*.drafts/*' \) \
        -printf '%p %s\n' 2>/dev/null | sort | cksum
}
before=$(saved_work)

# A launcher passes SIGTERM on to its ranks, which save their last whole step.
out_of_time=0
trap 'out_of_time=1; scancel --signal=TERM "$job"' USR1

srun --kill-on-bad-exit=0 --wait=600 \
    bash -c 'exec accelerate launch --machine_rank "$SLURM_NODEID" "$@"' _ \
    --config_file "${ACCELERATE_CONFIG:-$config}" \
    --num_machines "$SLURM_NNODES" --num_processes $((SLURM_NNODES * ranks_per_node)) \
    --main_process_ip "$main" --main_process_port $((20000 + SLURM_JOB_ID % 10000)) \
    -m motab_train "$@" &
launchers=$!
wait $launchers
status=$?
[ $out_of_time = 1 ] || exit $status
wait $launchers  # the signal ended the first wait
status=$?
[ $status != 0 ] || exit 0

# A first attempt may have spent its time on downloads.
if [ "${SLURM_RESTART_COUNT:-0}" -gt 0 ] && [ "$(saved_work)" = "$before" ]; then
    echo "This attempt saved no new work in $folder, so the job is not requeued." \
        "Give it a longer --time, or see the logs there." >&2
    exit 1
fi
scontrol requeue "$job"
exit $status
