#!/bin/bash
# One MPI rank on each core:  sbatch slurm_cpu.sh CASE
# Five minutes before its time is up the run saves a checkpoint. Submit the job again to go on.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=12:00:00
#SBATCH --signal=TERM@300
set -eu

# Load the MPI that mpi4py and mpi4jax were built against. `srun --mpi=list` shows the protocols.
srun --mpi=pmix jaxcitcom doctor
srun --mpi=pmix jaxcitcom run "$1" --resume
