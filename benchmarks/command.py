"""Whole commands, from a new process and an empty store to the last line printed, on two cores."""

import functools
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import Bench, Table, versus

# Without a report, since the script that it is compared with draws nothing.
PAPER_GRID = ("task=web", "task.loss=logistic", "optimizer=sgd", "search=paper", "passes=100", "report=false")
_GRID_COMMANDS = {
    "whole command, 110 trials of 100 passes, w8a": (),
    "the same without further seeds, like the script": ("search.finalists=0",),
}
_COMPUTE_BOUND = ("task=mnist", "optimizer=svrg2", "search=random", "search.trials=96")
_EXAMPLES = str(Path(__file__).parents[1] / "examples")
_OWN_CODE = ("task=spirals", "task.dataset.rows=3000", "optimizer=signum", "passes=30", "--config-dir", _EXAMPLES)


def _timed(bench: Bench, *arguments: str) -> Callable[[], float]:
    return lambda: bench.in_new_folder(*arguments).seconds


def against_the_usual_script(bench: Bench) -> Table:
    """The script takes minutes, so its n_jobs is chosen on a fifth of the grid, and it runs whole only once."""
    ours = {
        work: _timed(bench, "-m", "pipeline.tune", *PAPER_GRID, "workers=2", *words)
        for work, words in _GRID_COMMANDS.items()
    }
    script = functools.partial(_timed, bench, "-m", "benchmarks.usual_script", str(bench.data_dir / "w8a"))
    n_jobs = min(("1", "2"), key=lambda n_jobs: script(n_jobs, "100", "22")())
    before = bench.medians(ours)
    theirs = {f"the usual script, n_jobs={n_jobs}": script(n_jobs, "100", "110")()}
    after = bench.medians(ours, warm_up=False)
    return [row for work in ours for row in versus(work, {"ours": (before[work] + after[work]) / 2} | theirs)]


def two_workers(bench: Bench) -> Table:
    return _against_one_worker(bench, "96 trials on the MNIST net", _COMPUTE_BOUND)


def two_workers_on_autograd(bench: Bench) -> Table:
    return _against_one_worker(bench, "48 trials of a user's optimizer and model", _OWN_CODE)


def _against_one_worker(bench: Bench, work: str, words: tuple[str, ...]) -> Table:
    bench.in_new_folder("-m", "pipeline.tune", *words, "search.trials=1")  # compile
    contestants = {
        name: _timed(bench, "-m", "pipeline.tune", f"workers={workers}", *words)
        for name, workers in (("ours", 2), ("one worker", 1))
    }
    times = Bench(bench.data_dir, min(bench.repeats, 3)).medians(contestants, warm_up=False)
    return versus(f"two workers, {work}, whole command", times)
