#!/usr/bin/env bash
# One experiment over several Slurm nodes:   sbatch examples/slurm.sh staffing.yaml replications=100000
# On a single node none of this is needed: `orchestrate run` keeps to the job's CPUs by itself.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=08:00:00
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled:
# Ray would wait 30 s after TERM, which is all the time that Slurm usually gives before it kills.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0

# Port 0 is any free port. Ray's fixed ones would clash with another job's on a shared node.
options=(--num-cpus "$SLURM_CPUS_PER_TASK" --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)

# Ray would size itself by the machine's memory, not the job's. That is right only for --mem=0, which asks for it all.
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
if ((megabytes > 0)); then
  quarter=$((megabytes * 1024 * 1024 / 4))
  options+=(--object-store-memory "$quarter" --memory $((3 * quarter)))
fi

# Runs a Ray node in the folder $1, with the remaining options, until a signal comes. Then it removes the folder.
ray_node() {
  scratch=$1
  shift
  # Ray opens its own folder to all users, so that goes inside the private one.
  ray start --block --temp-dir "$scratch/ray" "$@" &
  node=$!
  trap 'kill "$node" 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT
  trap 'exit 0' TERM USR1
  wait "$node"
}
export -f ray_node

# srun passes USR1 on to its tasks. On TERM it would kill them before they could remove their folders.
trap 'kill -USR1 $(jobs -p) 2>/dev/null || true; wait' EXIT
trap 'exit 143' TERM # With this trap, the shell lets the run save its work first.

# The head also serves Ray Client where that is installed. It is not used, but cannot be turned off or given port 0.
client_port=$(python -c 'import socket; print(socket.create_server(("", 0)).getsockname()[1])')
head_options=(--head --port 0 --ray-client-server-port "$client_port" --include-dashboard false)

# A site's $TMPDIR is often too long for the paths of Ray's sockets.
head_folder=$(mktemp -d /tmp/ray-XXXXXX)
ray_node "$head_folder" "${head_options[@]}" "${options[@]}" &
head_process=$!

# Ray writes its address to this file once the head is up.
until [[ -s $head_folder/ray/ray_current_cluster ]]; do
  if ! kill -0 "$head_process" 2>/dev/null || ((SECONDS > 300)); then
    echo "Ray's head did not start on $SLURMD_NODENAME." >&2
    exit 1
  fi
  sleep 1
done
address=$(<"$head_folder/ray/ray_current_cluster")

# Nodes are used as they join, and losing one does not end the others.
others=$((SLURM_JOB_NUM_NODES - 1))
if ((others > 0)); then
  # Some versions of srun do not inherit --cpus-per-task, and would bind a whole Ray node to one CPU.
  srun --nodes "$others" --ntasks "$others" --exclude "$SLURMD_NODENAME" --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    --export ALL --no-kill --kill-on-bad-exit=0 --wait 0 \
    bash -c 'ray_node "$(mktemp -d /tmp/ray-XXXXXX)" "$@"' ray_node --address "$address" "${options[@]}" &
fi

# A requeued job keeps its id, so it finds its output folder and resumes.
if [[ " $* " != *" output="* ]]; then
  set -- "$@" output="results/slurm-$SLURM_JOB_ID"
fi
orchestrate run "$@" cluster="$address"
