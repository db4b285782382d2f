"""The SQLite file under a store: opening it, its one writer, and its errors in plain words."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import filelock

from mimo_bench.errors import InputError
from mimo_bench.store.migration import migrate
from mimo_bench.store.schema import APPLICATION_ID, FORMAT, TABLES, verify

_WAIT_SECONDS = 120  # how long a reader and the writer wait for each other


@contextlib.contextmanager
def for_writing(path: Path | None) -> Iterator[sqlite3.Connection]:
    """The file, made if it is missing, or a temporary database that vanishes with the process."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_explained(path))
        if path is not None:
            stack.enter_context(_only_writer(path))
        connection = sqlite3.connect("" if path is None else path.absolute(), timeout=_WAIT_SECONDS)
        stack.callback(connection.close)
        if found := _format_of(connection, path):
            _bring_up_to_date(connection, found)
        else:
            tables = "".join(
                f"CREATE TABLE {name} ({columns});" for name, columns in TABLES.items()
            )
            marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};"
            connection.executescript(f"BEGIN IMMEDIATE; {marks} {tables} COMMIT;")
        yield connection


@contextlib.contextmanager
def for_reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A private copy, so that a long report does not hold up a run that is writing."""
    if not path.is_file():
        raise InputError(f"there is no store {path}; check its path, or run a comparison with it")
    # Not read-only: after a kill, SQLite must first roll back the write that was under way.
    address = f"{path.absolute().as_uri()}?mode=rw"
    with _explained(path), contextlib.closing(sqlite3.connect("")) as copy:
        with contextlib.closing(sqlite3.connect(address, uri=True, timeout=_WAIT_SECONDS)) as file:
            if not (found := _format_of(file, path)):
                raise InputError(f"the store {path} is empty; run a comparison with it first")
            file.backup(copy)
        _bring_up_to_date(copy, found)
        yield copy


def _bring_up_to_date(connection: sqlite3.Connection, found: int) -> None:
    verify(connection)
    if found < FORMAT:
        migrate(connection, found)


def _format_of(connection: sqlite3.Connection, path: Path | None) -> int:
    """0 for a new database. Raises unless it is a store of a format that this version knows."""
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if path is None or path.stat().st_size == 0:
        return 0
    if application != APPLICATION_ID or version < 1:
        raise InputError(f"{path} is not a mimo-bench store; choose another file")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer mimo-bench; upgrade to open it"
        )
    return int(version)


@contextlib.contextmanager
def _only_writer(path: Path) -> Iterator[None]:
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise InputError(f"cannot write the store {path}; give a file in a folder that exists")
    lock = filelock.FileLock(f"{path.resolve()}.lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {path}; wait for it, or use another store"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write beside {path}: {error.strerror}; choose another") from error
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _explained(path: Path | None) -> Iterator[None]:
    name = "the temporary store" if path is None else f"the store {path}"
    try:
        yield
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            message = (
                f"cannot write {name} ({error}); what it held is safe, so free some disk space "
                "and run the same command again"
            )
        elif code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            message = f"another program has locked {name}; close it and try again"
        elif code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
            message = f"cannot open {name} ({error}); check its permissions"
        else:
            message = (
                f"{name} is damaged or is no store ({error}); it was left as it is, so restore a "
                "copy or choose another file"
            )
        raise InputError(message) from error
