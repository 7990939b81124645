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
# Activate the environment first; the job inherits it.
set -u
ranks_per_node=${RANKS_PER_NODE:-${SLURM_GPUS_ON_NODE:?give sbatch --gpus-per-node}}
main=${MAIN_ADDRESS:-$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)}
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=540  # how long a launcher lets its ranks save

# A launcher passes SIGTERM on to its ranks, which save their last whole step.
out_of_time=0
trap 'out_of_time=1; scancel --signal=TERM "$SLURM_JOB_ID"' USR1

srun --kill-on-bad-exit=0 bash -c 'exec accelerate launch --machine_rank "$SLURM_NODEID" "$@"' _ \
    --config_file "${ACCELERATE_CONFIG:-accelerate_configs/multi_node.yaml}" \
    --num_machines "$SLURM_NNODES" --num_processes $((SLURM_NNODES * ranks_per_node)) \
    --main_process_ip "$main" --main_process_port $((20000 + SLURM_JOB_ID % 10000)) \
    -m motab_train "$@" &
launchers=$!
wait $launchers
status=$?
if [ $out_of_time = 1 ]; then
    wait $launchers  # the signal ended the first wait
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
