"""PostgreSQL, under any number of replicas. It does the storing, the locking and the waking."""

import secrets
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import psycopg
from sqlalchemy import Connection, LargeBinary, create_engine, func, select

from sparmatch_broker.store import tables
from sparmatch_broker.store.database import CONNECTIONS, Database, Wake
from sparmatch_common.errors import InputError

CHANNEL = "sparmatch"

_SET_UP_LOCK = 0x7370_6172
_RECONNECT_SECONDS = 0.5
_CONNECTING = {"connect_timeout": "3", "keepalives_idle": "10", "tcp_user_timeout": "30000"}
_SESSION = """
    SELECT set_config('idle_in_transaction_session_timeout', '120s', false),
           set_config('synchronous_commit', replace(current, 'off', 'on'), false)
    FROM current_setting('synchronous_commit') AS current
"""
"""A replica that hangs must lose its locks, and an acknowledgement must mean "on disk"."""


class _BinaryCursor(psycopg.Cursor[Any]):
    """As text, every share would cross the connection in hex."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.format = psycopg.pq.Format.BINARY


class PostgresDatabase(Database):
    def __init__(self, url: str) -> None:
        try:
            self._settings: dict[str, Any] = _CONNECTING | psycopg.conninfo.conninfo_to_dict(url)
        except (psycopg.Error, UnicodeError):  # Its message would repeat the password.
            raise InputError(
                "The database's URL cannot be read. Write it like postgresql://user@host/name."
            ) from None
        self._replica = secrets.token_hex(8)
        super().__init__(
            create_engine(
                "postgresql+psycopg://",
                creator=self._connect,
                hide_parameters=True,
                isolation_level="READ COMMITTED",
                pool_size=CONNECTIONS,
                max_overflow=0,
                pool_use_lifo=True,
                use_native_hstore=False,
            )
        )

    def _connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(cursor_factory=_BinaryCursor, **self._settings)
        connection.execute(_SESSION)
        connection.commit()
        return connection

    def tidy(self) -> None:
        """PostgreSQL has processes for that."""

    def _begin_reading(self, db: Connection) -> None:
        db.execution_options(isolation_level="REPEATABLE READ")

    def _begin_claiming(self, db: Connection) -> None:
        """It is an ordinary transaction."""

    def _write_lock(self, db: Connection) -> AbstractContextManager[None]:
        return nullcontext()

    def _lock_tables(self, db: Connection) -> None:
        db.execute(select(func.pg_advisory_xact_lock(_SET_UP_LOCK).is_(None)))

    def _create_tables(self, db: Connection) -> None:
        super()._create_tables(db)
        for table in tables.metadata.sorted_tables:
            for column in table.columns:
                if isinstance(column.type, LargeBinary):  # Random bytes do not compress.
                    db.exec_driver_sql(
                        f'ALTER TABLE {table.name} ALTER "{column.name}" SET STORAGE EXTERNAL'
                    )

    def _announce(self, db: Connection, key: str) -> None:
        db.exec_driver_sql("SELECT pg_notify(%s, %s) IS NULL", (CHANNEL, f"{self._replica} {key}"))

    def _watch(self, wake: Wake, shared: bool, stop: threading.Event) -> None:
        while not stop.is_set():
            with suppress(psycopg.Error), psycopg.connect(autocommit=True, **self._settings) as own:
                own.execute(f"LISTEN {CHANNEL}")
                while not stop.is_set():
                    for notice in own.notifies(timeout=1):
                        replica, _, key = notice.payload.partition(" ")
                        if replica != self._replica:
                            wake(key)
            stop.wait(_RECONNECT_SECONDS)
