"""The operator's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sparmatch.cli.shared import Host, Port

if TYPE_CHECKING:
    from sparmatch_broker.store.database import Database

commands = typer.Typer()
broker = typer.Typer(help="Run a broker, and give out its tokens.", no_args_is_help=True)
commands.add_typer(broker, name="broker", rich_help_panel="Operate")

Data = Annotated[
    Path | None,
    typer.Option(metavar="DIR", envvar="SPARMATCH_DATA", help="The folder for the database."),
]


def _database(data: Path | None) -> "Database":
    from platformdirs import user_data_path

    from sparmatch_broker.store.database import Database

    return Database(data or user_data_path("sparmatch-broker"))


@broker.command()
def serve(data: Data = None, host: Host = "127.0.0.1", port: Port = 8750) -> None:
    """Run the broker until it is stopped.

    Example: sparmatch broker serve --data ./broker
    """
    from contextlib import closing

    from sparmatch_broker.app import create_app
    from sparmatch_common.io import serving

    with closing(_database(data)) as database:
        serving.serve(create_app(database), host, port)


@broker.command()
def token(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="Who it is for. Topics belong to it.")
    ],
    data: Data = None,
    operator: Annotated[
        bool, typer.Option("--operator", help="A token that reads /metrics instead.")
    ] = False,
) -> None:
    """Print a new publisher's token. It cannot be shown again.

    Example: export SPARMATCH_TOKEN=$(sparmatch broker token vendor --data ./broker)
    """
    from contextlib import closing

    from sparmatch_broker.store import tokens

    with closing(_database(data)) as database:
        print(tokens.issue(database, name, "operator" if operator else "publisher"))
