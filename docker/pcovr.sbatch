#!/bin/bash
# sbatch docker/pcovr.sbatch evaluate --x matrices --y subjects.csv --targets age \
#     --permutations 9999 --checkpoint progress --out results
# With --checkpoint, submitting the same line again resumes a job that ran out of time.
#SBATCH --job-name=pcovr
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=04:00:00
set -euo pipefail

# --cleanenv would drop the variable through which Slurm assigns the GPU.
export APPTAINERENV_CUDA_VISIBLE_DEVICES="${CUDA_VISIBLE_DEVICES:?Slurm assigned no GPU}"
export APPTAINERENV_OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

pcovr() { apptainer run --nv --cleanenv --bind "$PWD" "${PCOVR_IMAGE:-pcovr.sif}" "$@"; }

pcovr doctor --require-gpu
pcovr "$@"
