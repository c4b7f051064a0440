#!/bin/bash
# Solve under Slurm, and go back in the queue for as long as the time limit comes first.
# Usage: sbatch [OPTIONS of sbatch] scripts/solve.sbatch [ARGS of dkz run]
# Submit it from the environment that has dkz_mpi, in a folder that all nodes see.
# Keep the margin of --signal well below the time limit.
# A job that is stopped while it loads requeues once, and then ends with status 143. A rank that
# crashes while loading can look the same. If the solver breaks off, srun may give 137 for its 3.
#SBATCH --job-name=dkz
#SBATCH --ntasks=7
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# A requeued job keeps its number. ARGS may name another checkpoint, to take up an earlier job's.
checkpoint=dkz-$SLURM_JOB_ID.ckpt
# Present while the last attempt did not get past loading.
stalled=dkz-$SLURM_JOB_ID.stalled
# One element of an array has the number of the whole, so that number would name them all.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
output=$(mktemp)
trap 'rm -f "$output"' EXIT

# In a source folder, python -m would take the copy there, which may not be the installed version.
solver=(dkz run)
command -v dkz >/dev/null || solver=(python -m dkz_mpi.run)

# MPICH names its shared memory after the job and the step, and fails to start on what a killed
# attempt left under that name. Each attempt numbers its steps from 0, so use up the earlier numbers.
for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do srun --mpi=none true; done

# --signal stops the ranks, not this script. They save, write the estimate, and report
# "interrupted". While they load they have nothing to save, and die of it: srun then gives 143.
# SLURM_MPI_TYPE chooses how srun starts them: pmi2 for MPICH, pmix for Open MPI.
solve() { srun --kill-on-bad-exit "${solver[@]}" --checkpoint "$checkpoint" --resume "$@"; }
# Both streams are copied, since under --quiet only a warning tells how the solve ended.
{ { solve "$@" | tee -a "$output"; } 2>&1 >&3 | tee -a "$output" >&2; } 3>&1
status=$?

# scancel sends the ranks the same signal, and a cancelled job must stay so.
requeue() {
    case $(squeue --noheader --jobs="$job" --format=%T) in
    COMPLETING | CANCELLED) ;;
    *) scontrol requeue "$job" ;;
    esac
}

outcome=$(sed -nE 's/^(status +|dkz: warning: no answer, )([a-z_]+).*/\2/p' "$output")
if [ "$status" -eq 143 ] && [ -z "$outcome" ]; then
    if [ ! -e "$stalled" ] && touch "$stalled"; then
        requeue
        exit "$status"
    fi
    echo "dkz: error: the ranks were stopped before the solve, twice in a row;" \
        "unless one of them failed, give the job more --time" >&2
fi
rm -f "$stalled"
# Status 2 after a solve means that an output could not be written, which the next try would repeat.
if [ "$outcome" = interrupted ] && [ "$status" -ne 2 ]; then
    requeue
elif [ "$status" -eq 0 ]; then
    # Unless x has a file of its own, the checkpoint is the only copy of it.
    for word in "$@"; do
        case ${word%%=*} in --out | --coefficients) rm -f "$checkpoint" ;; esac
    done
fi
exit "$status"
