"""From the operator's settings to a database."""

from pathlib import Path

from platformdirs import user_data_path

from sparmatch_broker.store.database import Database
from sparmatch_broker.store.sqlite import SqliteDatabase
from sparmatch_common.errors import InputError


def data_folder(folder: Path | None) -> Path:
    return folder or user_data_path("sparmatch-broker")


def open_database(folder: Path | None, url: str | None) -> Database:
    """PostgreSQL if there is a URL, and otherwise SQLite in the folder."""
    if not url:
        return SqliteDatabase(data_folder(folder))
    if not url.startswith(("postgresql://", "postgres://")):
        raise InputError(
            "A database's URL starts with postgresql://. For SQLite, name a folder with --data."
        )
    try:
        from sparmatch_broker.store.postgres import PostgresDatabase
    except ImportError:
        raise InputError(
            "PostgreSQL needs psycopg. In sparmatch's folder, run: pip install '.[postgres]'"
        ) from None
    return PostgresDatabase(url)
