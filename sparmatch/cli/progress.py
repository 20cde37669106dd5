"""A progress bar on standard error, where that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(size: int | None) -> Iterator[Callable[[int, int], None]]:
    """Yields a function that takes the bytes read and the records done."""
    if not sys.stderr.isatty():
        yield lambda position, records: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = BarColumn(), TaskProgressColumn(), "{task.fields[records]:,} records"
    console = Console(stderr=True)
    with Progress(
        *columns, TimeRemainingColumn(), console=console, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=size, records=0)
        yield lambda position, records: bar.update(task, completed=position, records=records)
