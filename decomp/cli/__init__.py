"""The command line: verbs, run files and Slurm submission."""
