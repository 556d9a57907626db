"""A study's finished trials in Optuna's storage, which is a journal file or a PostgreSQL database.

A trial is stored whole, in one write, once it has finished. So none is ever left RUNNING, whenever the process dies.
Its whole result is in its user attributes, from which it is read back. Its intermediate values are for Optuna's tools.

A trial is stored before MLflow has its run, so its run ID is at first a placeholder. Optuna cannot change a finished
trial, so `Journal.store_run_ids` later overwrites the placeholder in the file or the database.
"""

import contextlib
import hashlib
import json
import math
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial

from pipeline.analysis.metrics import ranking_metric
from pipeline.analysis.outcomes import RunResult
from pipeline.config.specs import StudySpec
from pipeline.engines.jobs import Trajectory
from pipeline.releases import records
from pipeline.search.optuna_trials import RUN_ID, frozen_trial
from pipeline.search.proposals import distributions
from pipeline.search.space import Space
from pipeline.storage import addresses, provenance
from pipeline.storage.store import FORMAT, check_format, digest
from tasks.errors import InputError

JOURNAL_FILE = "journal.log"  # in a study's folder
_TRIAL_ATTRIBUTES = {"state", "objective", "validation_accuracy"}  # every release wrote these for each trial
_DAMAGE_ERRORS = (ValueError, KeyError, TypeError, AssertionError)  # what Optuna raises on a damaged journal
_SCHEMA_LOCK = "schema"
_SECONDS_BETWEEN_SYNCS = 1.0
# The placeholder is as long as a run ID, so that a reader that has the journal open keeps its place in the file.
_PENDING_RUN_ID = "pending".ljust(32)
_STORED_RUN_ID = re.compile(rf'"user_attrs":{{"number":(\d+),"{RUN_ID}":"([\w ]{{32}})"'.encode())
_BYTES_PER_HYPERPARAMETER = 120  # about what its value and its distribution take in a journal's line
_SHORTENED_DIGITS = 7


class Journal:
    """The stored trials of one study. Opening it creates the Optuna study `key` if `storage` does not have it."""

    def __init__(self, storage: BaseStorage, key: str, spec: StudySpec, space: Space) -> None:
        self.name = key
        self._storage = storage
        self._spec = spec
        self._space = space
        self._distributions = distributions(space)
        direction = ranking_metric(spec.search).direction
        self._study = optuna.create_study(storage=storage, study_name=key, direction=direction, load_if_exists=True)
        if "format" not in self._study.user_attrs:
            self._study.set_user_attr("format", FORMAT)
        check_format(self._study.user_attrs["format"], f"the study {key}")

    @property
    def computation(self) -> str:
        """The random ID of this set of trials, or "" if none was stored.

        A study may be deleted and computed again under the same name. The ID tells the new trials from the old ones.
        """
        return str(self._origin.get("id", ""))

    @property
    def has_same_environment(self) -> bool:
        """Whether the study began on this kind of processor and these library versions, and so rounds alike."""
        return self._origin.get("environment") == _environment_hash()

    @property
    def _origin(self) -> dict[str, str]:
        """The random ID and the hash of the environment that `begin` stored, or {} if it was never called."""
        return self._study.user_attrs.get("computation", {})

    def begin(self) -> None:
        """Store a new random ID and a hash of the environment. Call this before the first trial is added."""
        self._study.set_user_attr("computation", {"id": uuid.uuid4().hex[:16], "environment": _environment_hash()})

    def trials(self) -> list[RunResult]:
        """Return the trials that this package stored, in order. Those that a user added with Optuna are skipped."""
        return [self._to_result(trial) for trial in _without_foreign(self._study.get_trials(deepcopy=False))]

    def count_foreign_trials(self) -> int:
        """Return the number of trials that a user added with Optuna."""
        all_trials = self._study.get_trials(deepcopy=False)
        return len(all_trials) - len(_without_foreign(all_trials))

    def extend(self, first_number: int, trials: Sequence[RunResult]) -> None:
        """Store finished trials, numbered from `first_number`."""
        for number, trial in enumerate(trials, first_number):
            self._append(number, trial)
        if isinstance(self._storage, _FileStorage):
            self._storage.sync()

    def store_run_ids(self, run_ids: Sequence[str]) -> None:
        """Store the MLflow run IDs of the trials, by number. Trials that earlier releases stored stay as they are."""
        stored = _without_foreign(self._study.get_trials(deepcopy=False))
        changed = {
            number: (trial, run_id)
            for number, (trial, run_id) in enumerate(zip(stored, run_ids, strict=False))
            if trial.user_attrs.get(RUN_ID, run_id) != run_id
        }
        if not changed:
            return
        if isinstance(self._storage, _FileStorage):
            self._storage.overwrite_run_ids({number: run_id for number, (_, run_id) in changed.items()})
        elif isinstance(self._storage, RDBStorage):
            _update_run_ids(self._storage, self.name, {trial.number: run_id for trial, run_id in changed.values()})

    def _append(self, number: int, trial: RunResult) -> None:
        """Store one finished trial, with its trajectory in Optuna's user attributes."""
        user_attrs = {"number": number, RUN_ID: _PENDING_RUN_ID} | trial.trajectory.as_json()
        frozen = frozen_trial(trial, self._spec.search, self._distributions, user_attrs)
        # The intermediate values repeat a curve, and may make the trial's line at most half as long again.
        line_bytes = len(_as_line(user_attrs)) + _BYTES_PER_HYPERPARAMETER * len(frozen.params)
        frozen.intermediate_values = _shortened(frozen.intermediate_values, most_bytes=line_bytes // 2)
        self._study.add_trial(frozen)

    def _to_result(self, trial: FrozenTrial) -> RunResult:
        """Convert a stored trial back, adding the pinned hyperparameters, which Optuna does not have."""
        return RunResult(self._space.complete(trial.params), self._spec.run.seed, _trajectory_of(trial))


def read_journal(path: Path, computation: str, seed: int) -> tuple[list[RunResult], dict[str, BaseDistribution]]:
    """Return the trials in a journal file and the distributions that they were drawn from, without writing anything.

    The trials have only their searched hyperparameters. There are none if the file is missing or damaged, or if it is
    not the journal with the random ID `computation`.
    """
    if not path.is_file():  # opening it would create it
        return [], {}
    try:
        study = optuna.load_study(study_name=None, storage=JournalStorage(_UnlockedFileBackend(path)))
    except (OSError, *_DAMAGE_ERRORS):
        return [], {}
    if study.user_attrs.get("computation", {}).get("id", "") != computation:
        return [], {}
    stored = _without_foreign(study.get_trials(deepcopy=False))
    searched = {name: distribution for trial in stored for name, distribution in trial.distributions.items()}
    return [RunResult(trial.params, seed, _trajectory_of(trial)) for trial in stored], searched


def _trajectory_of(trial: FrozenTrial) -> Trajectory:
    return records.upgrade_trajectory(Trajectory.from_json(trial.user_attrs))


def _shortened(points: dict[int, float], most_bytes: int) -> dict[int, float]:
    """Return a curve that takes about `most_bytes` at most as JSON: as it is, or rounded, or rounded and thinned.

    Its last point is always kept as it is.
    """
    if len(_as_line(points)) <= most_bytes:
        return points
    *earlier_steps, last_step = points
    rounded = {step: float(f"{points[step]:.{_SHORTENED_DIGITS}g}") for step in earlier_steps}
    stride = math.ceil(len(_as_line(rounded)) / most_bytes)
    return {step: rounded[step] for step in earlier_steps[::stride]} | {last_step: points[last_step]}


def _as_line(value: Any) -> str:
    """Return a value as JSON, as it is written in a journal file."""
    return json.dumps(value, separators=(",", ":"))


def _update_run_ids(storage: RDBStorage, study_name: str, run_ids: Mapping[int, str]) -> None:
    """Replace the run IDs of a study's trials, given by Optuna's trial numbers, in Optuna's table of attributes."""
    import sqlalchemy

    statement = sqlalchemy.text(
        "UPDATE trial_user_attributes SET value_json = :value WHERE key = :key AND trial_id = "
        "(SELECT trial_id FROM trials JOIN studies USING (study_id) WHERE study_name = :study AND number = :number)"
    )
    rows = [
        {"study": study_name, "number": number, "key": RUN_ID, "value": json.dumps(run_id)}
        for number, run_id in run_ids.items()
    ]
    with storage.engine.begin() as connection:
        connection.execute(statement, rows)


def _environment_hash() -> str:
    return digest(provenance.environment())[:16]


def _without_foreign(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Return the trials that this package stored, without those that a user added through Optuna.

    A user's own trial lacks this package's attributes. A user's copy of a stored trial has them, but its number is out
    of sequence.
    """
    candidates = [trial for trial in trials if trial.user_attrs.keys() >= _TRIAL_ATTRIBUTES]
    numbers = records.trial_numbers((trial.user_attrs, trial.datetime_start) for trial in candidates)
    kept: list[FrozenTrial] = []
    for trial, number in zip(candidates, numbers, strict=True):
        if number == len(kept):
            kept.append(trial)
    return kept


def study_names(storage: BaseStorage) -> list[str]:
    return [study.study_name for study in storage.get_all_studies()]


def searched_hyperparameters(storage: BaseStorage, key: str) -> list[str] | None:
    """Return the names of the hyperparameters that a stored study searches, in order, or None if it has no trial."""
    try:
        study_id = storage.get_study_id_from_name(key)
        first_trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, 0)
        return list(storage.get_trial(first_trial_id).params)
    except KeyError:
        return None


class _UnlockedFileBackend(JournalFileBackend):
    """Optuna's journal file without its lock file, which would outlive a killed process.

    The lock on the study's folder covers the journal.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path = path

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        """Append each entry as one line of JSON."""
        with self._path.open("a", newline="") as file:
            file.writelines(_as_line(log) + "\n" for log in logs)


class _FileStorage(JournalStorage):
    """Optuna's journal storage, which calls fsync only now and then.

    Whatever has been written survives the death of the process. Only a power cut calls for fsync, which is slow.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(_UnlockedFileBackend(path))
        self._path = path
        self._last_sync = time.monotonic()

    def sync(self) -> None:
        """Force the journal onto the disk, unless that was done within the last second."""
        if time.monotonic() - self._last_sync >= _SECONDS_BETWEEN_SYNCS:
            with self._path.open("ab") as file:
                os.fsync(file.fileno())
            self._last_sync = time.monotonic()

    def overwrite_run_ids(self, run_ids: Mapping[int, str]) -> None:
        """Replace the run IDs of these trials, by number, in place. No other byte of the file changes or moves."""
        with self._path.open("r+b") as file:
            for match in _STORED_RUN_ID.finditer(file.read()):
                run_id = run_ids.get(int(match[1]), "").encode()
                if len(run_id) == len(match[2]):
                    file.seek(match.start(2))
                    file.write(run_id)


def file_storage(path: Path, say: Callable[[str], None]) -> BaseStorage:
    """Open the journal file at `path`. The caller must hold the study's lock.

    A damaged end is cut off, so its trials are computed again, and `say` is given a message about it.

    Raises:
        InputError: if the journal is damaged before its end.
    """
    if path.exists():
        _cut_damaged_end(path, say)
    try:
        return _FileStorage(path)
    except _DAMAGE_ERRORS:
        lines = enumerate(path.read_bytes().splitlines(), 1)
        first_damaged = next((number for number, line in lines if not _is_valid_entry(line)), None)
        fix = f"delete line {first_damaged} and those after it" if first_damaged else "delete it"
        raise InputError(f"{path} is damaged; {fix}, and what is then missing is computed again") from None


def _cut_damaged_end(path: Path, say: Callable[[str], None]) -> None:
    """Truncate a journal file after its last valid line."""
    content = path.read_bytes()
    end = content.rfind(b"\n") + 1  # a kill or a full disk can leave half a line
    while end:
        line_start = content.rfind(b"\n", 0, end - 1) + 1
        if _is_valid_entry(content[line_start:end]):
            break
        say(f"The end of {path} was damaged. The trials before it are kept")
        end = line_start
    os.truncate(path, end)


def _is_valid_entry(line: bytes) -> bool:
    """Return whether a line is a whole entry of an Optuna journal."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        return json.loads(line)["op_code"] is not None
    return False


@contextlib.contextmanager
def database_storage(
    url: str, key: str | None = None, waiting: Callable[[], None] = lambda: None
) -> Iterator[BaseStorage]:
    """Open Optuna's storage in PostgreSQL.

    Args:
        url: the database's address.
        key: a study to lock while the storage is open. The lock holds across machines, and ends with the process.
        waiting: called again and again while another process has that lock.

    Raises:
        InputError: if the address is not PostgreSQL's, the driver is missing, or the database fails.
    """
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

            def call_on_lock(function: str, lock_name: str) -> bool:
                """Call one of PostgreSQL's advisory lock functions, which know a lock by a 64-bit number."""
                number = int.from_bytes(hashlib.sha256(lock_name.encode()).digest()[:8], signed=True)
                return bool(connection.scalar(sqlalchemy.select(getattr(sqlalchemy.func, function)(number))))

            while key and not call_on_lock("pg_try_advisory_lock", key):
                waiting()
                time.sleep(0.1)
            # Opening the storage may create Optuna's tables, which two processes must not do at once.
            call_on_lock("pg_advisory_lock", _SCHEMA_LOCK)
            storage = RDBStorage(address.render_as_string(hide_password=False), options | {"pool_size": 1})
            call_on_lock("pg_advisory_unlock", _SCHEMA_LOCK)
            try:
                yield storage
            finally:
                storage.remove_session()
                storage.engine.dispose()
    except (sqlalchemy.exc.DBAPIError, optuna.exceptions.StorageInternalError) as error:
        cause = str(getattr(error, "orig", None) or error.__cause__).splitlines()[0]
        raise InputError(
            f"Optuna's database at {addresses.redact(url)} failed ({cause}); run the command again once it works"
        ) from None
