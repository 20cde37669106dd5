"""Connections, transactions and the stored format."""

import logging
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, create_engine, event, exc, inspect, select
from sqlalchemy.engine import URL

from sparmatch_broker.store import tables
from sparmatch_common.errors import FormatError, UnavailableError
from sparmatch_common.io.files import private_file
from sparmatch_common.io.sqlite import BUSY_SECONDS, make_durable

log = logging.getLogger("sparmatch")

FILE_NAME = "broker.db"


class Database:
    def __init__(self, folder: Path) -> None:
        url = URL.create("sqlite", database=str(private_file(folder / FILE_NAME)))
        self._engine = create_engine(
            url,
            hide_parameters=True,
            pool_size=16,
            max_overflow=32,
            connect_args={"timeout": BUSY_SECONDS, "isolation_level": None},
        )
        event.listen(self._engine, "connect", _on_connect)
        # SQLite's own wait for the write lock is a sleep, and so much slower than this one.
        self._writer = threading.Lock()
        self._prepare()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A transaction that sees one moment."""
        with self._connected() as db:
            db.exec_driver_sql("BEGIN")
            yield db

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction, which is on disk when the block ends."""
        with self._writer, self._connected() as db:
            db.exec_driver_sql("BEGIN IMMEDIATE")
            yield db
            db.commit()

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        try:
            with self._engine.connect() as db:
                yield db
        except (exc.OperationalError, exc.TimeoutError) as error:
            log.error("The database is unavailable: %s", getattr(error, "orig", error))
            raise UnavailableError("The broker's database is unavailable. Try again.") from None

    def _prepare(self) -> None:
        try:
            with self.writing() as db:
                if not inspect(db).has_table(tables.stored_format.name):
                    tables.metadata.create_all(db)
                    db.execute(tables.stored_format.insert().values(version=tables.FORMAT))
                found = db.scalar(select(tables.stored_format.c.version))
        except exc.DatabaseError as error:
            raise FormatError(
                f"The broker's database cannot be read ({error.orig}). Restore it from a backup."
            ) from None
        if found != tables.FORMAT:
            self.close()
            raise FormatError(
                f"The broker's database has format {found}, and this program reads "
                f"{tables.FORMAT}. Upgrade sparmatch; the database was not touched."
            )


def _on_connect(connection: sqlite3.Connection, _: object) -> None:
    make_durable(connection)
