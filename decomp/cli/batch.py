"""The verbs for run files, Slurm and restarts."""

import click

COMMANDS: list[click.Command] = []
