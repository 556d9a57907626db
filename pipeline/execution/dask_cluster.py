"""The executor for a Dask cluster."""

import concurrent.futures
import logging
import threading
import uuid
import weakref
from typing import Any

import dask
import distributed

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.trajectories import run
from pipeline.storage import addresses
from tasks.errors import InputError
from tasks.problem import Dataset, Problem
from tasks.spec import TaskSpec


class _Data(distributed.WorkerPlugin):
    """The scheduler gives a plug-in to each worker once, to one that joins later too. No shared disk is needed."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._problems: dict[str, Problem] = {}

    def problem(self, spec: TaskSpec) -> Problem:
        """The same object each time, so that what the engines derive from it is kept."""
        return self._problems.setdefault(repr(spec), Problem(spec, self._data))


def _run_on_worker(data: str, spec: TaskSpec, job: Job) -> list[Trajectory]:
    plugin: Any = distributed.get_worker().plugins[data]
    return run(plugin.problem(spec), job)


class DaskExecutor:
    """Dask itself runs the jobs of a lost worker again."""

    def __init__(self, address: str | None, workers: int) -> None:
        self._address = addresses.public(address) if address else "the local cluster"
        self._quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self._cluster = None if address else _local_cluster(workers)
        try:
            self._client = distributed.Client(address or self._cluster, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(f"no Dask scheduler answers at {self._address}; check executor.address") from None
        self._sent: weakref.WeakKeyDictionary[Dataset, str] = weakref.WeakKeyDictionary()
        self._names: set[str] = set()
        self._pending: dict[distributed.Future, concurrent.futures.Future[list[Trajectory]]] = {}
        self._lock = threading.Lock()

    def submit(self, problem: Problem, job: Job) -> concurrent.futures.Future[list[Trajectory]]:
        result: concurrent.futures.Future[list[Trajectory]] = concurrent.futures.Future()
        try:
            remote = self._client.submit(_run_on_worker, self._send(problem.data), problem.spec, job, pure=False)
        except (OSError, RuntimeError) as error:
            raise self._lost(error) from None
        self._pending[remote] = result
        remote.add_done_callback(self._deliver)
        result.add_done_callback(lambda _: self._withdraw(remote))
        return result

    def close(self) -> None:
        while self._pending:
            self._pending.popitem()[1].cancel()
        if self._client.status == "running":
            for name in self._names:
                self._client.unregister_worker_plugin(name)
        self._client.close()
        if self._cluster:
            self._cluster.close()
        self._quiet.__exit__(None, None, None)

    def _send(self, data: Dataset) -> str:
        with self._lock:
            if data not in self._sent:
                for unused in self._names - set(self._sent.values()):
                    self._client.unregister_worker_plugin(unused)
                name = f"pipeline-data-{uuid.uuid4().hex}"
                self._client.register_plugin(_Data(data), name=name)
                self._sent[data] = name
                self._names = set(self._sent.values())
            return self._sent[data]

    def _withdraw(self, remote: distributed.Future) -> None:
        """A job that nobody waits for any more is taken off the scheduler."""
        if self._pending.pop(remote, None):
            remote.release()

    def _deliver(self, remote: distributed.Future) -> None:
        result = self._pending.pop(remote, None)
        if result is None or not result.set_running_or_notify_cancel():
            return
        try:
            result.set_result(remote.result())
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
