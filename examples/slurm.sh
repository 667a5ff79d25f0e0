#!/usr/bin/env bash
# One experiment over several Slurm nodes:   sbatch examples/slurm.sh staffing.yaml replications=100000
# On a single node none of this is needed: `orchestrate run` keeps to the job's CPUs by itself.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=08:00:00
set -euo pipefail

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
head="$(hostname):$((20000 + SLURM_JOB_ID % 10000))"
trap 'kill $(jobs -p)' EXIT

ray start --head --port "${head#*:}" --num-cpus "$SLURM_CPUS_PER_TASK" --include-dashboard false --block &
timeout 120 bash -c "until ray health-check --address $head 2>/dev/null; do sleep 2; done"
if [ "$SLURM_JOB_NUM_NODES" -gt 1 ]; then
  srun --nodes $((SLURM_JOB_NUM_NODES - 1)) --ntasks $((SLURM_JOB_NUM_NODES - 1)) --exclude "$(hostname -s)" \
    ray start --address "$head" --num-cpus "$SLURM_CPUS_PER_TASK" --block &
fi

# Nodes are used as they join. If the job is requeued, the same output folder makes it resume.
orchestrate run "$@" cluster="$head" output="results/slurm-$SLURM_JOB_ID"
