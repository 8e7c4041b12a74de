#!/usr/bin/env bash
# Run a command as a batch job that goes back into the queue shortly before its time is up.
#   sbatch [--time ...] deploy/slurm/requeue.sbatch deploy/slurm/launch.py ...
#SBATCH --job-name=daskmra
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

if [[ $# -eq 0 ]]; then
    echo "Usage: sbatch requeue.sbatch COMMAND [ARGUMENT...]" >&2
    exit 2
fi

# shellcheck disable=SC2317  # reached through the trap
requeue() {
    kill -TERM $!
    # A command that finished just in time has nothing left to do.
    wait $! && exit 0
    if ((${SLURM_RESTART_COUNT:-0} >= ${MAX_REQUEUES:-10})); then
        echo "Out of time after ${SLURM_RESTART_COUNT:-0} requeues. Submit again to go on." >&2
        exit 1
    fi
    echo "Time is nearly up. Requeueing, to go on from the checkpoint." >&2
    scontrol requeue "$SLURM_JOB_ID"
    exit
}

trap requeue USR1
# In the background, because bash holds a trap back until a foreground command ends.
"$@" &
wait $!
