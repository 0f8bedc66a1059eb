#!/bin/bash
# One process for each GPU, joined by jax.distributed, with no MPI:  sbatch slurm_gpu.sh CASE
# Five minutes before its time is up the run saves a checkpoint. Submit the job again to go on.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=12:00:00
#SBATCH --signal=TERM@300
set -eu

# Each process must see all its node's GPUs, and takes the one with its own number: bind none to a task.
srun jaxcitcom run "$1" --distributed auto --resume
