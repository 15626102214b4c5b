#!/bin/bash
#SBATCH --nodes=4 --ntasks-per-node=8 --cpus-per-task=4 --mem-per-cpu=1G --time=2:00:00
# A study on a SLURM cluster. This has not been run on a real one.
address=tcp://$(hostname):8786
dask scheduler --host "$(hostname)" --port 8786 --no-dashboard &
srun dask worker "$address" --nthreads "$SLURM_CPUS_PER_TASK" --no-dashboard &
jaxfish simulate study.toml --out my-study --scheduler "$address"
