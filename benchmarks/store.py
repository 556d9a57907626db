"""The coordinator's limit: trials that cost almost nothing, so that searching and recording are all there is."""

import tempfile

from benchmarks.harness import Bench, Table

NEXT_TO_NOTHING = ("task=synthetic", "task.rows=50", "task.features=10", "task.density=0.5")


def measure(bench: Bench) -> Table:
    bench.in_new_folder("-m", "pipeline.tune", *NEXT_TO_NOTHING)  # compile
    table = []
    for trials in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            study = (*NEXT_TO_NOTHING, f"search.trials={trials}")
            first, resume = (bench.python(folder, "-m", "pipeline.tune", *study).seconds for _ in range(2))
            report = bench.python(folder, "-m", "pipeline.compare", *study, "optimizers=[svrg2]").seconds
        times = {"study": first, "resume": resume, "report": report}
        row = {"trials": f"{trials:,}"} | {name: f"{value:.1f} s" for name, value in times.items()}
        table.append(row | {"trials a second, start-up included": f"{trials / first:.0f}"})
    return table


def of_history(bench: Bench) -> Table:
    """Reading a store of 20,000 runs, each time in a new process."""
    load = "from pipeline import api; api.load(api.history().name.iloc[-1])"
    with tempfile.TemporaryDirectory() as folder:
        seeds = ",".join(map(str, range(20)))
        cheap = (*NEXT_TO_NOTHING, "search.trials=1000", "search.sampler=random", "optimizer=sgd")
        bench.python(folder, "-m", "pipeline.tune", "--multirun", *cheap, f"seed={seeds}")
        times = bench.medians(
            {
                "python -m pipeline.history": lambda: bench.python(folder, "-m", "pipeline.history").seconds,
                "importing api": lambda: bench.python(folder, "-c", "from pipeline import api").seconds,
                "that, history and load of 1,000 trials": lambda: bench.python(folder, "-c", load).seconds,
            }
        )
    return [{"work": name, "time": f"{seconds:.1f} s"} for name, seconds in times.items()]
