"""The verb that writes a report."""

import click

COMMANDS: list[click.Command] = []
