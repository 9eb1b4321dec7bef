#!/bin/bash
# Starts Ray on the allocation and trains on all of its GPUs. From a checkout that every node sees:
#
#   sbatch launch/slurm.sbatch --dataset comment --model tncn-plus
#
# Not run on Slurm: it was checked against the documentation of Slurm and Ray only.
#SBATCH --job-name=tncn
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

export PATH="$PWD/.venv/bin:$PATH" RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

gpus=${SLURM_GPUS_PER_NODE##*:}  # without the type, as in a100:4
others=$((SLURM_JOB_NUM_NODES - 1))
port=$((20000 + SLURM_JOB_ID % 10000))
address="$SLURMD_NODENAME:$port"
resources=(--num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="$gpus")

# This script runs on the first node, which is the head. Slurm ends Ray's processes with the job.
ray start --head --port="$port" --include-dashboard=false "${resources[@]}"
if ((others)); then
  srun --nodes="$others" --ntasks="$others" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --exclude="$SLURMD_NODENAME" ray start --block --address="$address" "${resources[@]}" &
fi

# A requeued job keeps its id, and so continues its run. Flags given to sbatch come last, and win.
RAY_ADDRESS=$address python launch/train.py --gpus $((gpus * SLURM_JOB_NUM_NODES)) --wait 300 \
  --out "runs/slurm-$SLURM_JOB_ID" --resume "$@" &
driver=$!

# Five minutes before the time limit: save, and queue again.
out_of_time=0 status=0
trap 'out_of_time=1; kill -TERM "$driver"' USR1
wait "$driver" || status=$?
if ((out_of_time)); then
  status=0
  wait "$driver" || status=$?  # the signal ended the first wait
  if ((status == 130)); then
    scontrol requeue "$SLURM_JOB_ID"
  fi
fi
exit "$status"
