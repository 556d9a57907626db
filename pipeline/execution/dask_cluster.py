"""The executor for a Dask cluster.

Everything on the cluster is a task of this client, so the scheduler drops it when the command ends, in whatever way.
Tasks are calls of Python's own functions on bytes, so the scheduler needs none of our code.
"""

import concurrent.futures
import logging
import operator
import pickle
import sys
import threading
import uuid
import weakref
from importlib.machinery import ModuleSpec
from typing import Any

import dask
import distributed

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import run, steps_in_python
from pipeline.execution.processes import ProcessPool
from pipeline.execution.worker import Code, WorkerMismatchError, packed
from pipeline.storage import addresses
from tasks.errors import InputError
from tasks.problem import Dataset, Problem
from tasks.spec import TaskSpec
from tasks.user_code import objects

_NEEDS = "every worker needs the same version of svrg-pipeline, and of any module of yours that the config names"
_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1 TB",
    "distributed.scheduler.active-memory-manager.start": False,  # it drops a worker's data whenever that is idle
}


class _Runner:
    """Holds a data set on a worker. Dask copies it to the others, and makes it again if all copies are lost."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._problems: dict[str, Problem] = {}
        self._pool: ProcessPool | None = None
        self._received: set[str] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Runner, (self._data,)

    def __call__(self, request: bytes, *contents: bytes) -> bytes:
        spec, job, code, addresses = pickle.loads(request)
        # The same object each time, so that what the engines derive from it is kept.
        problem = self._problems.setdefault(repr(spec), Problem(spec, self._data))
        try:
            if differing := code.differing():
                raise InputError(f"a Dask worker has another version of {differing[0]}; after an edit, restart it")
            if not (steps_in_python(problem, job) and (code.paths or job.timeout or job.devices)):
                return pickle.dumps(run(problem, job))
            with self._lock:
                pairs = zip(code.only_here, contents, strict=True)
                objects.receive({path: content for path, content in pairs if path not in self._received})
                self._received.update(code.only_here)
                self._pool = self._pool or self._new_pool(addresses)
            return pickle.dumps(self._pool.run(problem, job, code))
        except InputError as error:
            return pickle.dumps(error)

    def _new_pool(self, addresses: list[str]) -> ProcessPool:
        """A user's code runs in a process of its own here too. Workers on one host take their places in turn."""
        worker = distributed.get_worker()
        host = worker.address.rpartition(":")[0]
        threads = worker.state.nthreads
        before = sum(other.rpartition(":")[0] == host and other < worker.address for other in addresses)
        pool = ProcessPool(threads, lambda _: None, has_callers_state=False, first_place=before * threads)
        weakref.finalize(self, pool.close)
        return pool


class DaskExecutor:
    """Dask itself runs the jobs of a lost worker again."""

    def __init__(self, address: str | None, workers: int) -> None:
        self._address = addresses.public(address) if address else "the local cluster"
        self._quiet = dask.config.set(_SETTINGS)
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        # A new process would otherwise run the user's script again, and wait for ever if that has no guard.
        self._main = sys.modules["__main__"]
        self._main_spec = getattr(sys.modules["__main__"], "__spec__", None)
        self._main.__spec__ = self._main_spec if address else ModuleSpec("__main__", None)
        self._cluster = None if address else _local_cluster(workers)
        try:
            self._client = distributed.Client(address or self._cluster, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(f"no Dask scheduler answers at {self._address}; check executor.address") from None
        self._runners: weakref.WeakKeyDictionary[Dataset, distributed.Future] = weakref.WeakKeyDictionary()
        self._pending: dict[distributed.Future, concurrent.futures.Future[list[Trajectory]]] = {}
        self._objects: dict[str, distributed.Future] = {}
        self._lock = threading.Lock()

    def submit(self, problem: Problem, job: Job) -> concurrent.futures.Future[list[Trajectory]]:
        result: concurrent.futures.Future[list[Trajectory]] = concurrent.futures.Future()
        try:
            code = Code.of(problem, job)
            request = pickle.dumps((problem.spec, job, code, list(self._client.nthreads()) if job.devices else []))
            contents = map(self._object, code.only_here)
            remote = self._call("job", operator.call, self._runner(problem.data), request, *contents)
        except WorkerMismatchError as obstacle:
            raise InputError(f"{obstacle}, so Dask cannot have it; use executor=threads") from None
        except (OSError, RuntimeError) as error:
            raise self._lost(error) from None
        self._pending[remote] = result
        remote.add_done_callback(self._deliver)
        result.add_done_callback(lambda _: self._withdraw(remote))
        return result

    def expect_users_code(self, task: TaskSpec) -> None:
        pass

    def close(self) -> None:
        while self._pending:
            self._pending.popitem()[1].cancel()
        self._client.close()
        if self._cluster:
            self._cluster.close()
        self._main.__spec__ = self._main_spec
        self._quiet.__exit__(None, None, None)

    def _runner(self, data: Dataset) -> distributed.Future:
        with self._lock:
            if data not in self._runners:
                self._runners[data] = self._call("data", pickle.loads, pickle.dumps(_Runner(data)))
            return self._runners[data]

    def _object(self, path: str) -> distributed.Future:
        with self._lock:
            if path not in self._objects:
                self._objects[path] = self._call("code", bytes, packed(path))
            return self._objects[path]

    def _call(self, kind: str, *call: Any) -> distributed.Future:
        return self._client.submit(*call, key=f"svrg-pipeline-{kind}-{uuid.uuid4().hex}")

    def _withdraw(self, remote: distributed.Future) -> None:
        """A job that nobody waits for any more is taken off the scheduler."""
        if self._pending.pop(remote, None):
            remote.release()

    def _deliver(self, remote: distributed.Future) -> None:
        result = self._pending.pop(remote, None)
        if result is None or not result.set_running_or_notify_cancel():
            return
        try:
            outcome = pickle.loads(remote.result())
            if isinstance(outcome, InputError):
                raise outcome
            result.set_result(outcome)
        except ImportError as error:
            result.set_exception(InputError(f"a worker at {self._address} cannot import {error.name}; {_NEEDS}"))
        except (concurrent.futures.CancelledError, distributed.KilledWorker, OSError) as error:
            result.set_exception(self._lost(error))
        except Exception as error:
            result.set_exception(error)

    def _lost(self, error: BaseException) -> InputError:
        return InputError(
            f"Dask at {self._address} dropped a job ({type(error).__name__}); "
            "finished trials are kept: run the same command again"
        )


def _local_cluster(workers: int) -> distributed.LocalCluster:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
    )
