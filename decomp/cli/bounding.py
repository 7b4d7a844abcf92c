"""The verbs that bound an optimum."""

import click

COMMANDS: list[click.Command] = []
