#!/bin/bash
# The pipeline under Slurm. From the repository's root, on a login node:
#
#   ./run.sh install
#   sbatch examples/slurm.sh tldr-pythia-1b
#
#SBATCH --nodes=8 --ntasks-per-node=1 --gpus-per-node=1
#SBATCH --cpus-per-task=8 --mem=96G --time=12:00:00
#SBATCH --signal=TERM@600 --requeue --open-mode=append

# Ten minutes before the limit, Slurm signals the pipeline and not this script. It saves, and exits with 143.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" ./run.sh "$@"
status=$?
if [[ $status == 143 ]]; then
  scontrol requeue "$SLURM_JOB_ID" # --requeue covers preemption and failed nodes, but not the time limit
fi
exit $status
