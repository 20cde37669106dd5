"""`sparmatch demo`."""

import typer

commands = typer.Typer()
