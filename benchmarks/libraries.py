"""What it would cost to use a library where this project has code of its own."""

import functools

from sklearn.datasets import load_svmlight_file

from benchmarks.harness import Bench, Table, seconds
from tasks.readers.libsvm_parser import parse_libsvm

_COMPARE = "pipeline.workflows.comparing, mlflow"
_TUNE = "pipeline.workflows.tuning, mlflow"


def _import_after(bench: Bench, loaded: str, module: str) -> float:
    code = f"import time, {loaded}; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return float(bench.in_new_folder("-c", code).output)


def measure(bench: Bench) -> Table:
    imports = {
        "scipy.stats, on top of what compare imports": functools.partial(_import_after, bench, _COMPARE, "scipy.stats"),
        "sklearn.datasets, on top of tune's": functools.partial(_import_after, bench, _TUNE, "sklearn.datasets"),
    }
    table = [{"work": f"importing {name}", "seconds": f"{time:.2f}"} for name, time in bench.medians(imports).items()]
    for name in ("w8a", "stand-ins/rcv1_like.train.bz2"):
        if (path := bench.data_dir / name).exists():
            ours, theirs = functools.partial(parse_libsvm, path, None), functools.partial(load_svmlight_file, path)
            readers = {"ours": functools.partial(seconds, ours), "scikit-learn": functools.partial(seconds, theirs)}
            times = bench.medians(readers)
            table += [{"work": f"parsing {path.name}: {who}", "seconds": f"{time:.2f}"} for who, time in times.items()]
    return table
