"""The subscriber's commands."""

import math
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

import sparmatch
from sparmatch.cli.shared import (
    Given,
    Host,
    Name,
    Port,
    Where,
    plan_options,
    print_json,
    say,
    subscriber_settings,
    text_or_file,
)
from sparmatch_common.errors import InputError

_PANEL = "Subscribe"
_GAP_EXIT = 3

commands = typer.Typer()
daemon = typer.Typer(help="Run the subscriber as a REST service.", no_args_is_help=True)
commands.add_typer(daemon, name="subscriber", rich_help_panel=_PANEL)


@commands.command(rich_help_panel=_PANEL)
@subscriber_settings
@plan_options
def subscribe(
    invite: Annotated[
        str, typer.Argument(metavar="INVITE", help="The publisher's line, or @path of its file.")
    ],
    name: Annotated[str, typer.Option(help="What to call the subscription in this home.")],
    where: Where,
    pad: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A one-time pad from the publisher.")
    ] = None,
    *,
    options: Given,
    settings: Given,
) -> None:
    """Subscribe with a filter that neither the broker nor the publisher sees.

    Example: sparmatch subscribe @fund.invite --name apple --where "symbol = 'AAPL'"
    """
    line, where = text_or_file(invite), text_or_file(where)
    with sparmatch.Subscriber(**settings) as subscriber:
        made = subscriber.subscribe(line, name, where, pad=pad, **options)
    own = f"{made.subscriber_bytes:,}" if made.subscriber_bytes else "nothing"
    say(
        f"Subscribed to {made.topic!r} as {name!r}, with the {made.protocol} protocol. "
        f"Each message costs the publisher {made.publisher_bytes:,} bytes, "
        f"and you {own}."
    )


@commands.command(rich_help_panel=_PANEL)
@subscriber_settings
def receive(
    name: Name,
    count: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Exit after N messages.")
    ] = None,
    drain: Annotated[
        bool, typer.Option("--drain", help="Exit once all that is published so far is handed over.")
    ] = False,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="WHEN",
            help="Replay from a sequence, an ISO 8601 time, or a time ago such as 15m.",
        ),
    ] = None,
    *,
    settings: Given,
) -> None:
    """Print the matching messages, one JSON object a line. Exits with 3 if there was a gap.

    Example: sparmatch receive apple --drain
    """
    from contextlib import aclosing

    from sparmatch.cli.running import run_until_stopped

    gaps, replay = 0, None if start is None else _when(start)
    if not drain and "SPARMATCH_PATIENCE" not in os.environ:
        settings.setdefault("patience", math.inf)  # A listener outlasts any outage.

    async def run() -> None:
        nonlocal gaps
        async with (
            sparmatch.AsyncSubscriber(**settings) as subscriber,
            aclosing(subscriber.receive(name, count=count, drain=drain, start=replay)) as items,
        ):
            async for item in items:
                print_json(item.to_dict())
                gaps += isinstance(item, sparmatch.Gap)

    finished = run_until_stopped(run())
    if gaps:
        raise typer.Exit(_GAP_EXIT)
    if not finished and (drain or count is not None):
        raise typer.Exit(1)


def _when(text: str) -> int | datetime:
    from sparmatch_common.io.arguments import seconds

    try:
        if text.isascii() and text.isdigit():
            return int(text)
        if text.endswith(tuple("smhd")):
            return datetime.now(UTC) - timedelta(seconds=seconds(text))
        return datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is no place to start from. Write it like 1200, 2026-03-01T09:30Z or 15m."
        ) from None


@commands.command(rich_help_panel=_PANEL)
@subscriber_settings
def unsubscribe(name: Name, *, settings: Given) -> None:
    """End a subscription, and drop whatever has not been received.

    Example: sparmatch unsubscribe apple
    """
    with sparmatch.Subscriber(**settings) as subscriber:
        subscriber.unsubscribe(name)
    say(f"Unsubscribed {name!r}.")


@daemon.command()
@subscriber_settings
def serve(host: Host = "127.0.0.1", port: Port = 8752, *, settings: Given) -> None:
    """Serve matching records over HTTP, to callers with SPARMATCH_DAEMON_TOKEN.

    Example: sparmatch subscriber serve --port 8752
    """
    from sparmatch_common.io import serving
    from sparmatch_subscriber.daemon import create_app

    serving.serve(create_app(sparmatch.AsyncSubscriber(**settings)), host, port)
