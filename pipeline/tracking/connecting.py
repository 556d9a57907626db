"""Reaching an MLflow that is not the store's own, and saying why that failed."""

import contextlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path

from pipeline.storage import addresses
from pipeline.tracking import database
from tasks.errors import InputError

_DATABASES = ("postgresql", "mysql", "mssql")
# By name, so that a process need not import MLflow to know them.
_FAILURES = {"mlflow.exceptions.MlflowException", "sqlalchemy.exc.SQLAlchemyError", "sqlite3.Error", "builtins.OSError"}


def usable(tracking_uri: str) -> str:
    """A database server is tried here, as MLflow would go on trying for minutes."""
    if not tracking_uri.startswith(_DATABASES):
        return tracking_uri
    import sqlalchemy

    is_postgresql = tracking_uri.startswith("postgresql")
    if tracking_uri.startswith("postgresql://") and importlib.util.find_spec("psycopg"):
        tracking_uri = tracking_uri.replace("postgresql", "postgresql+psycopg", 1)  # the extra's driver
    try:
        engine = sqlalchemy.create_engine(tracking_uri, poolclass=sqlalchemy.NullPool)
    except ImportError as error:
        advice = "the postgres extra" if is_postgresql and "+" not in tracking_uri.partition(":")[0] else error.name
        raise InputError(
            f"MLflow at {addresses.public(tracking_uri)} needs a database driver: install {advice}"
        ) from None
    except ValueError:
        raise InputError("tracking_uri is not of the form postgresql://USER:PASSWORD@HOST:PORT/DATABASE") from None
    engine.connect().close()
    return tracking_uri


def location(store: Path, tracking_uri: str | None) -> str:
    """Where the record is, for the user."""
    return addresses.public(tracking_uri) if tracking_uri else str(store / database.FILE)


def explained(error: Exception, location: str) -> InputError | None:
    """A failure of MLflow, its database or its files as a message for the user. None for any other error."""
    if isinstance(error, InputError):
        return error
    kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(error).__mro__}
    return _explain(error, location) if kinds & _FAILURES else None


@contextlib.contextmanager
def failures_explained(location: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise explained(error, location) or error from None


def _explain(error: BaseException, location: str) -> InputError:
    """With the innermost reason, which the libraries wrap in a page of their own."""
    code = getattr(error, "error_code", None)
    text = str(error)
    if code == "PERMISSION_DENIED" or "error code 403" in text:
        return InputError(
            f"MLflow at {location} denied permission (403). If the experiment is a teammate's, ask them for EDIT "
            "on it, or record in one of your own with task.name=NAME. What was computed is kept"
        )
    if code == "UNAUTHENTICATED" or "error code 401" in text:
        advice = "set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
        return InputError(f"MLflow at {location} does not know who you are (401): {advice}. What was computed is kept")
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return InputError(
        f"MLflow at {location} failed ({addresses.scrub(reason).splitlines()[0][:200]}). What was computed is kept: "
        "mend that, and the same command completes the record"
    )
