"""A pool of worker processes, for jobs whose steps run in Python, where threads would take turns on the GIL.

An executor's threads each call `ProcessPool.run`, which blocks. It borrows an idle `Worker` (see `worker.py`), or runs
the job locally, which means in the calling thread. One job at a time runs locally.

- A job with user code, a timeout or a list of devices goes to a worker, so that a crash or an endless loop costs one
  trial. It runs locally only if no worker can be started, or if workers cannot have the same code as this process.
- Any other job runs locally if it can. Workers are started for such jobs only once they have had to wait, so a short
  command starts none.

If a worker crashes or times out, its job is returned as failed. If a worker is killed from outside, its job is run
again. A worker whose job has failed in any way is not used again. Its slot becomes free, and a new worker is started
when one is needed.
"""

import contextlib
import dataclasses
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError

from pipeline.engines.attempts import failed_trajectories, note_failures, run_catching_failures
from pipeline.engines.jobs import Failure, Job, Trajectory
from pipeline.engines.trajectories import engine_kind
from pipeline.execution.child import ChildEndedError
from pipeline.execution.isolation import restored_process_state
from pipeline.execution.worker import JobCode, Worker, WorkerMismatchError
from pipeline.methods.method import Method
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code import target_configs

_SECONDS_BEFORE_GROWING = 0.5  # the total time that jobs must have waited before more workers are started
_CHECK_RUN_STEPS = 4  # of the short run that shows whether a worker gives the same numbers as this process
_MAX_KILLS = 3  # a job whose worker is killed this often is presumably using too much memory, and counts as failed
_LOCAL_USER_CODE = threading.Lock()


class ProcessPool:
    """Worker processes that are started on demand, and shared by the threads that call `run`.

    Args:
        count: the most workers that there may be.
        say: shows a message to the user.
        has_callers_state: whether this process is a user's program that calls the Python API. Such a program may have
            changed global variables that no worker sees, so a worker must first reproduce a short run of its code.
        first_slot: the number of the first worker. A worker's number, its slot, decides which device it uses.
    """

    def __init__(
        self, count: int, say: Callable[[str], None], has_callers_state: bool = True, first_slot: int = 0
    ) -> None:
        self._say = say
        self._has_callers_state = has_callers_state
        self._free_slots = list(range(first_slot, first_slot + count))
        self._workers: list[Worker] = []  # starting, busy or idle
        self._idle: list[Worker] = []
        self._changed = threading.Condition()  # guards the lists, and tells of a worker that has come back
        self._closed = threading.Event()
        self._is_running_locally = False
        self._can_start_workers = True
        self._seconds_waited = 0.0  # by all jobs together
        # By problem and method, whether workers were found unable to run it. Absent until that has been checked.
        self._must_run_locally: weakref.WeakKeyDictionary[Problem, dict[Method, bool]] = weakref.WeakKeyDictionary()

    def run(self, problem: Problem, job: Job, code: JobCode | None = None) -> list[Trajectory]:
        """Run a job in a worker or in this thread, and return a trajectory for each of its trials.

        `code` lists the user code that the job needs, with its hashes. It is passed if another process submitted the
        job, as on Dask, and is otherwise worked out here.

        Raises:
            CancelledError: if the pool is closed first.
        """
        trajectories, started = self._run_somewhere(problem, job, code or JobCode.for_job(problem, job))
        return note_failures(job, trajectories, started)

    def _run_somewhere(self, problem: Problem, job: Job, code: JobCode) -> tuple[list[Trajectory], float]:
        """Run a job in a worker process or in this thread, and return its trajectories and its Unix start time.

        A job with user code (`code.paths`), a timeout or a list of devices goes to a worker where possible. If the
        worker crashes or times out, the job's trials are returned as failed. If the worker is killed from outside, the
        job is tried again, up to `_MAX_KILLS` times in all.
        """
        needs_worker = bool(code.paths or job.timeout or job.devices)
        for _ in range(_MAX_KILLS):
            if self._must_run_locally.get(problem, {}).get(_method_code(job)):
                started = time.time()
                return self._run_locally(problem, job, code), started
            worker = self._acquire(prefers_local=not needs_worker)
            started = time.time()
            try:
                if not (worker and self._prepare_worker(worker, problem, job, code)):
                    return self._run_locally(problem, job, code), started
                trajectories = worker.run(problem, job.for_worker(worker.slot))
                if any(trajectory.failure for trajectory in trajectories) and not problem.spec.command:
                    worker.discard()  # the failure may have corrupted its process, as a CUDA assert does
                return trajectories, started
            except ChildEndedError as ending:
                if self._closed.is_set():
                    raise CancelledError from None
                failure = worker.diagnose(ending, job) if worker else None
                if failure:
                    return failed_trajectories(job, failure), started
                # The worker was killed from outside, so the job gets another try.
            finally:
                self._release(worker)
        failure = Failure(f"Its process was killed {_MAX_KILLS} times, perhaps for lack of memory")
        return failed_trajectories(job, failure), started

    def _run_locally(self, problem: Problem, job: Job, code: JobCode) -> list[Trajectory]:
        """Run a job in this thread.

        Jobs with user code (`code.paths`) run one at a time, since that code may change process-wide state such as the
        working folder.
        """
        if not code.paths:
            return run_catching_failures(problem, job, self._closed)
        with _LOCAL_USER_CODE, restored_process_state():
            return run_catching_failures(problem, job, self._closed)

    def start_first_worker(self, task: TaskSpec) -> None:
        """Start a worker for a task with user code if there is none, so that its imports overlap this process's."""
        with self._changed:
            if not self._workers:
                self._start_worker(with_torch=not task.loop, paths=list(target_configs.iter_target_paths(task.loop)))

    def close(self) -> None:
        """Cancel the jobs that are waiting or running, and end all workers."""
        with self._changed:
            self._closed.set()
            workers = list(self._workers)
            for worker in workers:
                if worker in self._idle:
                    worker.request_exit()
                else:
                    worker.kill()
        for worker in workers:
            worker.wait()

    def _acquire(self, prefers_local: bool) -> Worker | None:
        """Wait until a job can run, and return an idle worker process, or None if it is to run in the calling thread.

        Only one job at a time may run locally, that is, in its calling thread. A job does so if it `prefers_local`, or
        if no worker can be started. While waiting, this method may start a new worker. The caller must pass the result
        to `_release`.
        """
        has_started_one = False
        with self._changed:
            while not self._closed.is_set():
                has_no_alternative = not self._can_start_workers and not self._workers
                if (prefers_local or has_no_alternative) and not self._is_running_locally:
                    self._is_running_locally = True
                    return None
                if self._idle:
                    return self._idle.pop(0)
                if self._should_start_worker(prefers_local, has_started_one):
                    has_started_one = True
                    self._start_worker(with_torch=prefers_local)
                wait_start = time.monotonic()
                # Wake several times within the delay before a new worker starts, to check whether that delay is over.
                self._changed.wait(_SECONDS_BEFORE_GROWING / 5)
                self._seconds_waited += time.monotonic() - wait_start
        raise CancelledError

    def _should_start_worker(self, prefers_local: bool, has_started_one: bool) -> bool:
        """Return whether a waiting job should start another worker process.

        Starting one is slow, so it is done only once jobs have waited long enough in total, or if this job needs a
        worker and there is none. `prefers_local` means that the job would rather run in its calling thread.
        `has_started_one` means that it has already started a worker during this wait.
        """
        if has_started_one and self._workers:
            return False
        reserved_slots = 1 if prefers_local else 0  # the job that is running locally takes a core too
        if len(self._free_slots) <= reserved_slots:
            return False
        needs_first_worker = not prefers_local and not self._workers
        return needs_first_worker or self._seconds_waited > _SECONDS_BEFORE_GROWING

    def _release(self, worker: Worker | None) -> None:
        """Hand back what `_acquire` returned, and wake the waiting jobs.

        None means that a job has finished running in its calling thread, so another may do so. A live worker becomes
        idle. A dead worker is dropped, and its number (slot) is freed for a new one.
        """
        with self._changed:
            if worker is None:
                self._is_running_locally = False
            elif worker.is_alive:
                self._idle.append(worker)
            else:
                self._workers.remove(worker)
                self._free_slots = sorted([*self._free_slots, worker.slot])
            self._changed.notify_all()

    def _start_worker(self, with_torch: bool, paths: Sequence[str] = ()) -> None:
        """Start a worker process with the lowest free number (slot), without waiting for its imports.

        The worker imports the user code at the dotted `paths`, and torch if asked. If the system refuses to create the
        process, no further worker is ever started. The caller must hold `self._changed`.
        """
        if not self._can_start_workers:
            return
        with contextlib.suppress(OSError):
            worker = Worker(self._free_slots[0])
            self._workers.append(worker)
            del self._free_slots[0]
            threading.Thread(target=self._initialize_worker, args=(worker, with_torch, paths), daemon=True).start()
            return
        self._can_start_workers = False

    def _initialize_worker(self, worker: Worker, with_torch: bool, paths: Sequence[str]) -> None:
        """Wait for a new worker's imports, and then make it available to jobs."""
        try:
            worker.initialize(with_torch, paths)
        except ChildEndedError as ending:
            if not ending.was_killed:  # it crashed while importing, and so would the next
                self._can_start_workers = False
        self._release(worker)

    def _prepare_worker(self, worker: Worker, problem: Problem, job: Job, code: JobCode) -> bool:
        """Send a worker a job's code and data, and return whether it can run the job exactly as this process would.

        If it cannot, the user is told why, and all later jobs with this optimizer (`job.method`) and problem run in
        this process.
        """
        must_run_locally = self._must_run_locally.setdefault(problem, {})
        try:
            worker.prepare(problem, code)
            is_unchecked = _method_code(job) not in must_run_locally
            can_be_cut_short = engine_kind(problem, job).enforces_budget
            # A program that calls the Python API may have set global variables that its code reads and a worker lacks.
            # So compare a few steps in both processes, once, unless the run cannot be stopped early.
            if is_unchecked and self._has_callers_state and code.paths and can_be_cut_short:
                self._check_same_numbers(worker, problem, job)
        except WorkerMismatchError as obstacle:
            must_run_locally[_method_code(job)] = True
            self._say(f"Trials take turns on one core, where a crash or a timeout cannot be caught, because {obstacle}")
        return not must_run_locally.setdefault(_method_code(job), False)

    def _check_same_numbers(self, worker: Worker, problem: Problem, job: Job) -> None:
        """Run a job's first steps in the worker and locally, and raise `WorkerMismatchError` if objectives differ."""
        all_evaluations = job.budget(problem).evaluations
        checked_evaluations = min(all_evaluations, _CHECK_RUN_STEPS * job.lanes[0].batch_size)
        # Keep the full budget, so that the steps are the same as in the real job. `marks` are the counts of gradient
        # evaluations at which the objective is measured, and `stopped_at(1)` ends the run at the second of them.
        check_job = dataclasses.replace(
            job.for_worker(worker.slot),
            marks=(0, checked_evaluations, all_evaluations),
            detailed=False,
            files=(),
            validation_curves=False,
            pruning_metric="objective",
        ).stopped_at(1)
        in_worker = _objective_curves(worker.run(problem, check_job))
        in_this_process = _objective_curves(run_catching_failures(problem, check_job, self._closed))
        if in_worker != in_this_process:
            raise WorkerMismatchError("a short check run gave other numbers in another process")


def _method_code(job: Job) -> Method:
    """Return a job's method without the keys that can differ in every trial, so that a worker is checked only once."""
    return dataclasses.replace(job.method, warmup=0, schedule=None, clip_norm=None, sgd_passes=0)


def _objective_curves(trajectories: Sequence[Trajectory]) -> list[list[float]]:
    """Return the objective curves as lists, which `==` compares exactly."""
    return [trajectory.curves["objective"].tolist() for trajectory in trajectories]
