"""`sparmatch demo`."""

import typer

from sparmatch.cli.shared import say

commands = typer.Typer()


@commands.command(rich_help_panel="Try")
def demo() -> None:
    """Run a real broker, publisher and two subscribers on loopback, and show what each saw.

    It works in a temporary folder, and uses none of your settings or keys.

    Example: sparmatch demo
    """
    from sparmatch.demo.checking import check
    from sparmatch.demo.running import play
    from sparmatch.demo.scenario import ticker
    from sparmatch.demo.showing import show

    scenario = ticker()
    outcome = play(scenario, say)
    show(scenario, outcome)
    check(scenario, outcome)
    print("\nChecked: every verdict and delivery agrees with plain filtering in SQLite.")
