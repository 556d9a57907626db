"""The executor for a Dask cluster.

`DaskExecutor` sends each data set to the cluster once, inside a `_JobRunner`. A job is a Dask task that calls that
runner with a pickled request, and returns pickled trajectories.

Everything on the cluster is a task of this client, so the scheduler drops it when the command ends, in whatever way.
The tasks are calls of Python's built-in functions on bytes, so the scheduler needs none of this project's code.
"""

import concurrent.futures
import logging
import operator
import pickle
import sys
import threading
import uuid
import weakref
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import dask
import distributed
import filelock

from pipeline.engines.jobs import Job, Trajectory
from pipeline.engines.run_files import RunFiles, append_bytes, read_from
from pipeline.engines.trajectories import run, steps_in_python
from pipeline.execution.processes import ProcessPool, needs_own_process
from pipeline.execution.worker import JobCode, WorkerMismatchError, pickle_user_object
from pipeline.storage import addresses
from tasks.atomic_write import write_atomically
from tasks.errors import InputError
from tasks.problem import Dataset, Problem
from tasks.spec import TaskSpec
from tasks.user_code import objects

_SAME_VERSION_HINT = (
    "every worker needs the same version of svrg-pipeline, and of any module of yours that the config names"
)
_DASK_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1 TB",
    "distributed.scheduler.active-memory-manager.start": False,  # it drops a worker's data whenever that is idle
}


class _JobRunner:
    """A callable that holds one data set on a Dask worker, and runs jobs on it.

    Dask copies it to the other workers, and makes it again if all copies are lost.
    """

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._problems: dict[str, Problem] = {}  # by the repr of the task's spec
        self._pool: ProcessPool | None = None
        self._loaded_paths: set[str] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the data, since the rest belongs to one Dask worker."""
        return _JobRunner, (self._data,)

    def __call__(self, request: bytes, *pickled_objects: bytes) -> bytes:
        """Run one job, and return the pickle of its trajectories or of an `InputError`.

        Args:
            request: a pickle of the task's spec, the job, its `JobCode` and the addresses of all Dask workers.
            pickled_objects: the user's objects from a notebook or script, in the order of `code.unimportable_paths`.
        """
        spec, job, code, worker_addresses = pickle.loads(request)
        # Reuse one `Problem` for each task, so that whatever has been computed and cached for it is kept.
        problem = self._problems.setdefault(repr(spec), Problem(spec, self._data))
        try:
            if mismatches := code.mismatches():
                raise InputError(f"a Dask worker has another version of {mismatches[0]}; after an edit, restart it")
            if not (steps_in_python(problem, job) and needs_own_process(job, code)):
                return pickle.dumps(run(problem, job))
            with self._lock:
                self._load_objects(code.unimportable_paths, pickled_objects)
                if self._pool is None:
                    self._pool = self._create_pool(worker_addresses)
            return pickle.dumps(self._pool.run(problem, job, code))
        except InputError as error:
            return pickle.dumps(error)

    def _load_objects(self, paths: Sequence[str], pickled_objects: Sequence[bytes]) -> None:
        """Unpickle those of the user's objects that are new here, and register them under their dotted paths."""
        pickles = dict(zip(paths, pickled_objects, strict=True))
        objects.receive({path: content for path, content in pickles.items() if path not in self._loaded_paths})
        self._loaded_paths.update(paths)

    def _create_pool(self, worker_addresses: list[str]) -> ProcessPool:
        """Return a pool with a process for each thread of this Dask worker, so that user code cannot crash the worker.

        Each process has a number, its slot, which decides the device that it uses. The Dask workers on one host take
        consecutive ranges of slots, which spreads their processes over the host's devices.
        """
        worker = distributed.get_worker()
        host = worker.address.rpartition(":")[0]
        threads = worker.state.nthreads
        on_this_host = [address for address in worker_addresses if address.rpartition(":")[0] == host]
        rank_on_host = sum(address < worker.address for address in on_this_host)
        pool = ProcessPool(threads, say=lambda _: None, has_callers_state=False, first_slot=rank_on_host * threads)
        weakref.finalize(self, pool.close)
        return pool


class DaskExecutor:
    """The executor that runs jobs on a Dask cluster. If a worker is lost, Dask itself runs its jobs again.

    Args:
        address: the address of a running scheduler, or None to start a local cluster.
        workers: the number of processes of a local cluster.
    """

    def __init__(self, address: str | None, workers: int) -> None:
        """Connect to the scheduler at `address`, or start a local cluster if there is no address."""
        self._shown_address = addresses.redact(address) if address else "the local cluster"
        self._config_override = dask.config.set(_DASK_CONFIG)
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self._main_module = sys.modules["__main__"]
        self._original_main_spec = getattr(self._main_module, "__spec__", None)
        # Replace `__main__.__spec__` for a local cluster. Otherwise each of its processes would run the user's script
        # again, and would hang if the script has no `if __name__ == "__main__"`.
        self._main_module.__spec__ = self._original_main_spec if address else ModuleSpec("__main__", None)
        self._cluster = None if address else _start_local_cluster(workers)
        try:
            self._client = distributed.Client(address or self._cluster, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(f"no Dask scheduler answers at {self._shown_address}; check executor.address") from None
        self._runners: weakref.WeakKeyDictionary[Dataset, distributed.Future] = weakref.WeakKeyDictionary()
        self._objects: dict[str, distributed.Future] = {}  # the user's pickled objects, by dotted path
        # For each unfinished job, from Dask's future to the one that `submit` returned.
        self._pending: dict[distributed.Future, concurrent.futures.Future[list[Trajectory]]] = {}
        self._lock = threading.Lock()
        self._fetch_lock = threading.Lock()

    def submit(self, problem: Problem, job: Job) -> concurrent.futures.Future[list[Trajectory]]:
        """Send a job to the cluster, with any data and user objects that are not there yet, and return its future."""
        future: concurrent.futures.Future[list[Trajectory]] = concurrent.futures.Future()
        try:
            code = JobCode.for_job(problem, job)
            worker_addresses = list(self._client.nthreads()) if job.devices else []
            request = pickle.dumps((problem.spec, job, code, worker_addresses))
            runner = self._remote_runner(problem.data)
            pickled_objects = [self._remote_object(path) for path in code.unimportable_paths]
            remote = self._submit_task("job", operator.call, runner, request, *pickled_objects)
        except WorkerMismatchError as obstacle:
            raise InputError(f"{obstacle}, so it cannot be sent to Dask; use executor=threads") from None
        except (OSError, RuntimeError) as error:
            raise self._dropped_job_error(error) from None
        self._pending[remote] = future
        remote.add_done_callback(self._deliver_result)
        future.add_done_callback(lambda _: self._withdraw_job(remote))
        return future

    def expect_user_code(self, task: TaskSpec) -> None:
        """Do nothing, since a Dask worker starts its processes when a job needs them."""

    def fetch_files(self, runs: Sequence[RunFiles]) -> bool:
        """Copy these runs' progress from Dask workers that do not share this disk, and return whether any was new.

        A run writes its events (such as metric values) and its printed output to files. The new part of each remote
        file is appended to the file here. In return, the workers are sent the runs' MLflow IDs.
        """
        if self._cluster:  # a local cluster shares this disk
            return False
        with self._fetch_lock:  # or two answers could be appended in the wrong order
            request = pickle.dumps([(files, read_from(files.run_id, 0)) for files in runs])
            try:
                answers = self._client.run(_exchange_files, request, on_error="ignore")
            except (OSError, RuntimeError, concurrent.futures.CancelledError):  # the jobs will report a lost cluster
                return False
            for new_bytes_by_path in answers.values():
                for path, content in new_bytes_by_path.items():
                    append_bytes(Path(path), content)
        return any(answers.values())

    def close(self) -> None:
        """Cancel the unfinished jobs, disconnect, and undo the changes to this process's global state."""
        if self._client.status == "closed":  # a time limit closes it before the session does
            return
        while self._pending:
            _, future = self._pending.popitem()
            future.cancel()
        self._client.close()
        if self._cluster:
            self._cluster.close()
        self._main_module.__spec__ = self._original_main_spec
        self._config_override.__exit__(None, None, None)

    def _remote_runner(self, data: Dataset) -> distributed.Future:
        """Return Dask's future of the `_JobRunner` for a data set, which is uploaded on first use."""
        with self._lock:
            if data not in self._runners:
                self._runners[data] = self._submit_task("data", pickle.loads, pickle.dumps(_JobRunner(data)))
            return self._runners[data]

    def _remote_object(self, path: str) -> distributed.Future:
        """Return Dask's future of the pickle of the user's object at a dotted path, which is uploaded on first use."""
        with self._lock:
            if path not in self._objects:
                self._objects[path] = self._submit_task("code", bytes, pickle_user_object(path))
            return self._objects[path]

    def _submit_task(self, kind: str, function: Any, *arguments: Any) -> distributed.Future:
        """Submit one call to Dask, under a unique key that shows its kind."""
        return self._client.submit(function, *arguments, key=f"svrg-pipeline-{kind}-{uuid.uuid4().hex}")

    def _withdraw_job(self, remote: distributed.Future) -> None:
        """Take a job off the scheduler if it is still pending, which means that the caller has cancelled its future."""
        if self._pending.pop(remote, None):
            remote.release()

    def _deliver_result(self, remote: distributed.Future) -> None:
        """Pass a finished Dask task's trajectories or error on to the future that `submit` returned."""
        future = self._pending.pop(remote, None)
        if future is None or not future.set_running_or_notify_cancel():
            return
        try:
            outcome = pickle.loads(remote.result())
            if isinstance(outcome, InputError):
                raise outcome
            future.set_result(outcome)
        except ImportError as error:
            message = f"a worker at {self._shown_address} cannot import {error.name}; {_SAME_VERSION_HINT}"
            future.set_exception(InputError(message))
        except (concurrent.futures.CancelledError, distributed.KilledWorker, OSError) as error:
            future.set_exception(self._dropped_job_error(error))
        except Exception as error:
            future.set_exception(error)

    def _dropped_job_error(self, cause: BaseException) -> InputError:
        """Return the error that tells the user that the cluster has given up on a job."""
        return InputError(
            f"Dask at {self._shown_address} dropped a job ({type(cause).__name__}); "
            "finished trials are kept: run the same command again"
        )


def _exchange_files(request: bytes) -> dict[str, bytes]:
    """Return the bytes that runs on this Dask worker have added to their event and output files since the last call.

    A worker that does not share the command's disk writes a run's files to a local folder, `files.private`. The answer
    is keyed by the path of the corresponding file on the command's disk.

    `request` is a pickled list of pairs: a run's `RunFiles`, and its MLflow run ID, which is empty if it has none yet.
    The ID is written to the local folder, where the run's code may be waiting for it.
    """
    new_bytes_by_path = {}
    for files, run_id in pickle.loads(request):
        private = files.private
        if not private.events.exists():
            continue
        if run_id and not private.run_id.exists():
            write_atomically(private.run_id, run_id)
        for source, destination in ((private.events, files.events), (private.output, files.output)):
            # Dask workers on one machine share these files, so the count of bytes already sent is kept on disk.
            counter = Path(f"{source}.sent")
            with filelock.FileLock(f"{source}.lock"):
                sent = int(read_from(counter, 0) or 0)
                if content := read_from(source, sent):
                    write_atomically(counter, str(sent + len(content)).encode())
                    new_bytes_by_path[str(destination)] = content
    return new_bytes_by_path


def _start_local_cluster(workers: int) -> distributed.LocalCluster:
    """Start a cluster of single-threaded processes, which listens only on loopback and has no dashboard."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
    )
