"""Workers in the jobs of a batch system: SLURM, PBS, SGE or LSF."""
