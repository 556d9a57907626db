"""A study's finished trials in Optuna's storage.

A trial is stored whole, in one write, once it has finished. So none is ever RUNNING, whenever the process dies.
"""

import contextlib
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import optuna
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, TrialState

from pipeline.analysis.criteria import score
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import StudySpec
from pipeline.engines.jobs import Trajectory
from pipeline.releases import records
from pipeline.search.proposals import distributions
from pipeline.search.space import Space
from pipeline.storage import addresses, provenance
from pipeline.storage.store import FORMAT, check_format, digest
from tasks.errors import InputError

_STATES = {"pruned": TrialState.PRUNED, "failed": TrialState.FAIL}
_SCHEMA_LOCK = "schema"
_SECONDS_BETWEEN_SYNCS = 1.0


class Journal:
    def __init__(self, storage: BaseStorage, key: str, spec: StudySpec, space: Space) -> None:
        self.name = key
        self._storage = storage
        self._spec = spec
        self._space = space
        self._distributions = distributions(space)
        direction: Any = "maximize" if spec.search.uses_accuracy else "minimize"
        self._study = optuna.create_study(storage=storage, study_name=key, direction=direction, load_if_exists=True)
        if "format" not in self._study.user_attrs:
            self._study.set_user_attr("format", FORMAT)
        check_format(self._study.user_attrs["format"], f"the study {key}")

    @property
    def computation(self) -> str:
        return str(self._origin.get("id", ""))

    @property
    def was_computed_alike(self) -> bool:
        """Whether its first trial had this kind of processor and these versions, and so this rounding."""
        return self._origin.get("environment") == digest(provenance.environment())[:16]

    @property
    def _origin(self) -> dict[str, str]:
        return self._study.user_attrs.get("computation", {})

    def begin(self) -> None:
        """Before the first trial."""
        origin = {"id": uuid.uuid4().hex[:16], "environment": digest(provenance.environment())[:16]}
        self._study.set_user_attr("computation", origin)

    def trials(self) -> list[RunResult]:
        """Ours, in order. Those that a user added with Optuna are left as they are."""
        return [self._restore(trial) for trial in _ours(self._study.get_trials(deepcopy=False))]

    def foreign_trials(self) -> int:
        everything = self._study.get_trials(deepcopy=False)
        return len(everything) - len(_ours(everything))

    def extend(self, first_number: int, trials: Sequence[RunResult]) -> None:
        for number, trial in enumerate(trials, first_number):
            self._append(number, trial)
        if isinstance(self._storage, _FileStorage):
            self._storage.sync()

    def _append(self, number: int, trial: RunResult) -> None:
        trajectory = trial.trajectory
        self._study.add_trial(
            optuna.trial.create_trial(
                state=_STATES.get(trajectory.state, TrialState.COMPLETE),
                value=None if trajectory.state == "failed" else score(trial, self._spec.search),
                params={name: trial.params[name] for name in self._distributions},
                distributions=self._distributions,
                user_attrs={"number": number} | trajectory.as_json(),
            )
        )

    def _restore(self, trial: FrozenTrial) -> RunResult:
        trajectory = Trajectory.from_json(trial.user_attrs)
        return RunResult(self._space.complete(trial.params), self._spec.run.seed, trajectory)


def _ours(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """The number tells a trial from a copy of it."""
    like_ours = [each for each in trials if each.user_attrs.keys() >= {"state", "objective", "validation_accuracy"}]
    numbers = records.trial_numbers((each.user_attrs, each.datetime_start) for each in like_ours)
    ours: list[FrozenTrial] = []
    for trial, number in zip(like_ours, numbers, strict=True):
        if number == len(ours):
            ours.append(trial)
    return ours


def study_names(storage: BaseStorage) -> list[str]:
    return [study.study_name for study in storage.get_all_studies()]


def searched_in(storage: BaseStorage, key: str) -> list[str] | None:
    """The settings that a stored study searches, in its order. None if it has no trial."""
    try:
        study = storage.get_study_id_from_name(key)
        return list(storage.get_trial(storage.get_trial_id_from_study_id_trial_number(study, 0)).params)
    except KeyError:
        return None


class _Backend(JournalFileBackend):
    """It takes no lock: the study's own covers its journal, and Optuna's lock file would outlive a killed process."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path = path

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with self._path.open("a", newline="") as file:
            file.writelines(json.dumps(log, separators=(",", ":")) + "\n" for log in logs)


class _FileStorage(JournalStorage):
    """What is written survives a kill at once. Only a power cut needs the wait for the disk, which is slow."""

    def __init__(self, path: Path) -> None:
        super().__init__(_Backend(path))
        self._path = path
        self._synced = time.monotonic()

    def sync(self) -> None:
        if time.monotonic() - self._synced >= _SECONDS_BETWEEN_SYNCS:
            with self._path.open("ab") as file:
                os.fsync(file.fileno())
            self._synced = time.monotonic()


def file_storage(path: Path, say: Callable[[str], None]) -> BaseStorage:
    """The caller holds the study's lock. A damaged end is cut off, and its trials are computed again."""
    if path.exists():
        content = path.read_bytes()
        end = content.rfind(b"\n") + 1  # a kill or a full disk can leave half a line
        while end and not _is_whole(content[(start := content.rfind(b"\n", 0, end - 1) + 1) : end]):
            say(f"The end of {path} was damaged. The trials before it are kept")
            end = start
        os.truncate(path, end)
    try:
        return _FileStorage(path)
    except (ValueError, KeyError, TypeError, AssertionError):
        lines = enumerate(path.read_bytes().splitlines(), 1)
        line = next((number for number, text in lines if not _is_whole(text)), None)
        advice = f"delete line {line} and those after it" if line else "delete it"
        raise InputError(f"{path} is damaged; {advice}, and what is then missing is computed again") from None


def _is_whole(line: bytes) -> bool:
    with contextlib.suppress(ValueError, TypeError, KeyError):
        return json.loads(line)["op_code"] is not None
    return False


@contextlib.contextmanager
def database_storage(
    url: str, key: str | None = None, waiting: Callable[[], None] = lambda: None
) -> Iterator[BaseStorage]:
    """Optuna on PostgreSQL, with a lock on the study `key` that holds across machines and ends with the process."""
    import sqlalchemy

    if not url.startswith("postgres"):
        raise InputError("storage= takes a PostgreSQL address, postgresql://USER:PASSWORD@HOST/DATABASE")
    try:
        address = sqlalchemy.make_url(url).set(drivername="postgresql+psycopg")
        options: dict[str, Any] = {"connect_args": {"connect_timeout": 10}}
        engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool, **options)
    except ImportError:
        raise InputError("storage= needs PostgreSQL's driver: install the postgres extra") from None
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError("storage= is not of the form postgresql://USER:PASSWORD@HOST:PORT/DATABASE") from None
    try:
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:

            def lock(function: str, name: str) -> bool:
                number = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], signed=True)
                return bool(connection.scalar(sqlalchemy.select(getattr(sqlalchemy.func, function)(number))))

            while key and not lock("pg_try_advisory_lock", key):
                waiting()
                time.sleep(0.1)
            lock("pg_advisory_lock", _SCHEMA_LOCK)
            storage = RDBStorage(address.render_as_string(hide_password=False), options | {"pool_size": 1})
            lock("pg_advisory_unlock", _SCHEMA_LOCK)
            try:
                yield storage
            finally:
                storage.remove_session()
                storage.engine.dispose()
    except (sqlalchemy.exc.DBAPIError, optuna.exceptions.StorageInternalError) as error:
        cause = str(getattr(error, "orig", None) or error.__cause__).splitlines()[0]
        raise InputError(
            f"Optuna's database at {addresses.public(url)} failed ({cause}); run the command again once it works"
        ) from None
