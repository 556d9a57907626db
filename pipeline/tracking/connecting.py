"""Helpers for talking to MLflow: checking an address, paging through searches, and explaining errors to the user."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pipeline.storage import addresses
from pipeline.tracking import database
from tasks.errors import InputError

_DATABASE_SCHEMES = ("postgresql", "mysql", "mssql")
# These classes are given by name, so that a process can recognize them without importing MLflow.
_STORAGE_ERRORS = {
    "mlflow.exceptions.MlflowException",
    "sqlalchemy.exc.SQLAlchemyError",
    "sqlite3.Error",
    "builtins.OSError",
}


def checked_uri(tracking_uri: str) -> str:
    """Return the URI to give MLflow, after connecting once if it names a database server.

    MLflow itself would go on trying an unreachable database for minutes.
    """
    if not tracking_uri.startswith(_DATABASE_SCHEMES):
        return tracking_uri
    import sqlalchemy

    tracking_uri = with_driver(tracking_uri)
    try:
        engine = sqlalchemy.create_engine(tracking_uri, poolclass=sqlalchemy.NullPool)
    except ImportError as error:
        scheme = tracking_uri.partition(":")[0]
        is_plain_postgresql = scheme.startswith("postgresql") and "+" not in scheme
        package = "the postgres extra" if is_plain_postgresql else error.name
        raise InputError(
            f"MLflow at {addresses.redact(tracking_uri)} needs a database driver: install {package}"
        ) from None
    except ValueError:
        raise InputError("tracking_uri is not of the form postgresql://USER:PASSWORD@HOST:PORT/DATABASE") from None
    engine.connect().close()
    return tracking_uri


def with_driver(tracking_uri: str) -> str:
    """Turn `postgresql://` into `postgresql+psycopg://` if psycopg is installed, and leave other URIs alone.

    The postgres extra installs psycopg, but SQLAlchemy may look for psycopg2 unless the URI names the driver.
    """
    if tracking_uri.startswith("postgresql://") and importlib.util.find_spec("psycopg"):
        return tracking_uri.replace("postgresql", "postgresql+psycopg", 1)
    return tracking_uri


def describe_location(store: Path, tracking_uri: str | None) -> str:
    """Return where runs are recorded, for messages: the tracking URI without secrets, or the store's database file."""
    return addresses.redact(tracking_uri) if tracking_uri else str(store / database.FILE)


def every_page(search: Callable[..., Any]) -> Iterator[Any]:
    """Yield the items on all pages of one of MLflow's searches, which is called with `page_token=`."""
    token = None
    while True:
        page = search(page_token=token)
        yield from page
        token = page.token
        if not token:
            return


@contextlib.contextmanager
def ignore_mlflow_errors(*error_codes: str) -> Iterator[None]:
    """Suppress an `MlflowException` that has one of these error codes."""
    from mlflow import MlflowException

    try:
        yield
    except MlflowException as error:
        if error.error_code not in error_codes:
            raise


@contextlib.contextmanager
def explain_failures(where: str) -> Iterator[None]:
    """Turn an error of MLflow, its database or its files into an `InputError` that names the location `where`."""
    try:
        yield
    except Exception as error:
        raise as_input_error(error, where) or error from None


def as_input_error(error: Exception, where: str) -> InputError | None:
    """Convert an error from MLflow, its database or its files into an `InputError`, or return None for any other.

    An `InputError` is shown to the user as a plain message. `where` is MLflow's address or database file.
    """
    if isinstance(error, InputError):
        return error
    class_names = {f"{base.__module__}.{base.__name__}" for base in type(error).__mro__}
    # Classes are matched by name, so that MLflow need not be imported.
    if not class_names & _STORAGE_ERRORS:
        return None
    return InputError(_failure_message(error, where))


def _failure_message(error: BaseException, where: str) -> str:
    """Return one line that says why the MLflow at `where` failed, and what to do about it."""
    code = getattr(error, "error_code", None)
    text = str(error)
    if code == "PERMISSION_DENIED" or "error code 403" in text:
        return (
            f"MLflow at {where} denied permission (403). If the experiment is a teammate's, ask them for EDIT "
            "on it, or record in one of your own with task.name=NAME. What was computed is kept"
        )
    if code == "UNAUTHENTICATED" or "error code 401" in text:
        advice = "set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
        return f"MLflow at {where} does not know who you are (401): {advice}. What was computed is kept"
    return (
        f"MLflow at {where} failed ({_root_cause(error)}). What was computed is kept: "
        "fix that, and the same command completes the record"
    )


def _root_cause(error: BaseException) -> str:
    """Return the first line of the innermost error, without secrets. The libraries wrap it in a page of text."""
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return addresses.scrub(reason).splitlines()[0][:200]
