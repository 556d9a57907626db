"""Where the processor time of the whole command goes: with nothing cached, and on a second run."""

import collections
import contextlib
import importlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from benchmarks.harness import Bench, Table

_spent: dict[str, float] = collections.defaultdict(float)


@contextlib.contextmanager
def _part(name: str) -> Iterator[None]:
    started = time.thread_time()
    yield
    _spent[name] += time.thread_time() - started


def _charge(name: str, owner: Any, *methods: str) -> None:
    for method in methods:
        setattr(owner, method, _part(name)(getattr(owner, method)))


def _profile() -> None:
    """The real command in one process, after the parts that would hide inside others have been done and timed."""
    from pipeline.cli import application

    application._prepare_interpreter()
    with _part("imports, without MLflow"):
        from pipeline.config.composition import compose
        from pipeline.config.specs import parse_run
        from pipeline.engines import sampling, trajectories
        from pipeline.engines.linear.engine import LinearEngine
        from pipeline.search import journal, proposals
        from pipeline.tracking.recorder import Recorder
        from pipeline.workflows import session, tuning  # noqa: F401
    with _part("importing MLflow"):
        importlib.import_module("mlflow")
    spec = parse_run(compose("tune", sys.argv[1:]))
    with _part("reading the data"):
        problem = session.load(spec.task)
    with _part("compiling, or loading compiled code"):
        sampling.row_smoothness(problem)
        for lanes in (1, 16, 32):
            trajectories.run(problem, spec.job([{"alpha": 0.01, "l2": 0}] * lanes, passes=1, detailed=lanes == 1))
    _charge("steps", LinearEngine, "step", "snapshot")
    _charge("steps", sampling.Sampler, "draw")
    _charge("evaluation", LinearEngine, "objective", "objective_and_grad_norm_sq", "scores")
    _charge("Optuna", journal.Journal, "__init__", "extend")
    _charge("Optuna", proposals.Proposer, "propose")
    _charge("MLflow: schema, runs and model", Recorder, "_run")
    application.run("tune", importlib.import_module("pipeline.tune").command)
    print(json.dumps(_spent | {"the rest": time.process_time() - sum(_spent.values())}))


def measure(bench: "Bench") -> "Table":
    from benchmarks.command import PAPER_GRID

    columns = {}
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other_cache:
        for name in ("first run", "later runs"):
            profiled = bench.in_new_folder("-m", "benchmarks.breakdown", *PAPER_GRID, PIPELINE_CACHE=cache)
            plain = bench.in_new_folder("-m", "pipeline.tune", *PAPER_GRID, PIPELINE_CACHE=other_cache)
            columns[name] = json.loads(profiled.output.splitlines()[-1]) | {"wall time on two cores": plain.seconds}
    return [
        {"seconds": part} | {name: f"{column[part]:.2f}" for name, column in columns.items()}
        for part in columns["first run"]
    ]


if __name__ == "__main__":
    _profile()
