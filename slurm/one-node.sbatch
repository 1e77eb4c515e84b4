#!/bin/bash -l
# A study on the cores of one node, as on a laptop:  sbatch slurm/one-node.sbatch STUDY.toml
# Submit it again to go on after the wall time.
#SBATCH --job-name=hpcplan
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=60G
#SBATCH --time=08:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# module load python/3.12
# source .venv/bin/activate
exec hpcplan run "$1"
