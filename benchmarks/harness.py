"""What the benchmarks share: the data, alternating runs, and a table."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from llvmlite import binding

from tasks.load import load
from tasks.problem import Problem
from tasks.spec import TaskSpec

ROOT = Path(__file__).parents[1]
L2 = 1e-4
Table = list[dict[str, str]]


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float  # at the peak, of all its processes; 0 unless it was watched
    output: str


@dataclass(frozen=True)
class Bench:
    data_dir: Path
    repeats: int
    watches_memory: bool = False  # which takes a little of the processor

    def problem(self, data: Any, **options: Any) -> Problem:
        """Where the data folder has the stand-in for rcv1, that is used, under its own name."""
        stand_in = self.data_dir / "stand-ins" / "rcv1_like"
        if data == "rcv1" and Path(f"{stand_in}.train.bz2").exists():
            options |= {part: f"{stand_in}.{part}.bz2" for part in ("train", "test")}
        return load(TaskSpec(name=data, data=data, **options), str(self.data_dir))

    def medians(self, contestants: Mapping[str, Callable[[], float]], warm_up: bool = True) -> dict[str, float]:
        """Each contestant returns its seconds. They take turns, so that a busy moment hits them alike."""
        rounds = [{name: run() for name, run in contestants.items()} for _ in range(self.repeats + warm_up)]
        return {name: statistics.median(each[name] for each in rounds[warm_up:]) for name in contestants}

    def python(self, folder: str | Path, *arguments: str, **variables: str) -> Usage:
        """Run a whole Python process."""
        settings = {"PIPELINE_DATA": str(self.data_dir), "PYTHONPATH": str(ROOT), "MLFLOW_TRACKING_URI": ""}
        settings["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
        with tempfile.TemporaryFile("w+") as log:
            started = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, *arguments],
                cwd=folder,
                env=os.environ | settings | variables,
                stdout=log,
                stderr=log,
            )
            peak = _peak_bytes(process) if self.watches_memory else 0
            process.wait()
            elapsed = time.perf_counter() - started
            log.seek(0)
            output = log.read()
        if process.returncode:
            raise RuntimeError(f"{' '.join(arguments)} failed:\n{output}")
        return Usage(elapsed, peak / 2**20, output)

    def in_new_folder(self, *arguments: str, **variables: str) -> Usage:
        with tempfile.TemporaryDirectory() as folder:
            return self.python(folder, *arguments, **variables)


def _peak_bytes(process: subprocess.Popen[bytes]) -> int:
    peak, started = 0, time.monotonic()
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            first = psutil.Process(process.pid)
            peak = max(peak, sum(each.memory_info().rss for each in (first, *first.children(recursive=True))))
        time.sleep(0.05 if time.monotonic() - started < 60 else 0.5)  # looking would slow a long command
    return peak


def vector_unit() -> str:
    """The widest that the kernels are compiled for."""
    features = os.environ.get("NUMBA_CPU_FEATURES", binding.get_host_cpu_features().flatten()).split(",")
    units = {"+avx512f": "AVX-512", "+avx2": "AVX2", "+sve": "SVE", "+neon": "NEON"}
    return next((name for feature, name in units.items() if feature in features), "no wide vectors")


def label(problem: Problem) -> str:
    return "the rcv1 stand-in" if "rcv1_like" in problem.data.source else problem.data.source


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def duration(value: float) -> str:
    unit, size = next((u for u in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if value >= u[1]), ("ns", 1e-9))
    return f"{value / size:.3g} {unit}"


def versus(work: str, times: Mapping[str, float], ours: str = "ours") -> Table:
    """A row for each peer."""
    return [
        {"work": work, "against": peer, "ours": duration(times[ours]), "theirs": duration(theirs)}
        | {"ratio": f"{theirs / times[ours]:.3g}×"}
        for peer, theirs in times.items()
        if peer != ours
    ]


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    lines: list[Iterable[str]] = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
