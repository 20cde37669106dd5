"""The commands that need no broker: `explain` and `match`."""

from pathlib import Path
from typing import Annotated

import typer

import sparmatch
from sparmatch.cli.shared import (
    AsJson,
    Given,
    SchemaFile,
    Where,
    input_path,
    plan_options,
    print_json,
    text_or_file,
)
from sparmatch_common.errors import RecordError

_PANEL = "Try"

commands = typer.Typer()


@commands.command(rich_help_panel=_PANEL)
@plan_options
def explain(schema: SchemaFile, where: Where, as_json: AsJson = False, *, options: Given) -> None:
    """Say what the broker would learn of a filter, and what each message would cost.

    Example: sparmatch explain --schema ticker.toml --where "price > 100"
    """
    from sparmatch.cli.explanation import explanation

    plan = sparmatch.explain(sparmatch.Schema.load(schema), text_or_file(where), **options)
    if as_json:
        names = "protocol", "shape", "length", "publisher_bytes", "subscriber_bytes"
        print_json({name: getattr(plan, name) for name in (*names, "standing_bytes")})
    else:
        print(explanation(plan))


@commands.command(rich_help_panel=_PANEL)
@plan_options
def match(
    file: Annotated[Path, typer.Argument(help="CSV or JSON Lines, or - for standard input.")],
    where: Where,
    schema: SchemaFile,
    *,
    options: Given,
) -> None:
    """Print the matching records of a file: all three parties in one process, with real shares.

    Example: sparmatch match quotes.csv --schema ticker.toml --where "price > 100"
    """
    from sparmatch_publisher.records import read_records

    plan = sparmatch.explain(sparmatch.Schema.load(schema), text_or_file(where), **options)

    def print_matches(records: list[dict[str, object]], before: int) -> None:
        verdicts = plan.verdicts(records)
        for row, (record, matches) in enumerate(zip(records, verdicts, strict=True), before + 1):
            if matches:
                print_json({"row": row, "record": record})

    done = 0
    with read_records(input_path(file), plan.filter.schema) as source:
        for chunk in source:
            try:
                print_matches(chunk, done)
            except RecordError as error:
                print_matches(chunk[: error.index], done)
                raise error.shifted(done) from None
            done += len(chunk)
