"""Time and peak memory of whole commands as the data grows. All data here is generated, except CIFAR-10."""

import dataclasses
import io
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks.harness import Bench, Table, Usage

_TUNE = ("-m", "pipeline.tune")
_RCV1_FEATURES, _RCV1_PER_ROW, _RCV1_TRAIN, _RCV1_TEST = 47_236, 74, 20_242, 677_399


def _write_libsvm(path: Path, rows: int) -> None:
    """Rows of rcv1's shape. A block is repeated, which no reader or kernel can turn to its advantage."""
    random, count = np.random.default_rng(0), min(rows, _RCV1_TRAIN)
    block = sparse.random_array((count, _RCV1_FEATURES), density=_RCV1_PER_ROW / _RCV1_FEATURES, rng=random).tocsr()
    block.data = (block.data / 5 + 0.01).round(7)
    text = io.BytesIO()
    dump_svmlight_file(block, block @ random.normal(size=_RCV1_FEATURES) > 0, text, zero_based=False)
    _repeat(path, b"", text.getvalue().splitlines(keepends=True), rows)


def _write_csv(path: Path, rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(10_000, 20)).round(4)
    lines = [f"{','.join(map(str, row))},k{int(row[1]) % 5},{int(row[0] > 0)}\n".encode() for row in values]
    _repeat(path, f"{','.join(f'x{i}' for i in range(20))},kind,label\n".encode(), lines, rows)


def _repeat(path: Path, header: bytes, lines: list[bytes], rows: int) -> None:
    with path.open("wb") as file:
        file.write(header)
        for start in range(0, rows, len(lines)):
            file.writelines(lines[: rows - start])


def _row(change: str, small: Usage, large: Usage) -> dict[str, str]:
    return {
        "change": change,
        "seconds": f"{small.seconds:.1f} → {large.seconds:.1f} ({large.seconds / small.seconds:.1f}×)",
        "peak MB": f"{small.megabytes:.0f} → {large.megabytes:.0f} ({large.megabytes / small.megabytes:.1f}×)",
    }


def of_data(bench: Bench) -> Table:
    bench = dataclasses.replace(bench, watches_memory=True)

    def synthetic(rows: int, features: int) -> Usage:
        shape = (f"task.rows={rows}", f"task.features={features}", f"task.density={20 / features}")
        return bench.in_new_folder(*_TUNE, "task=synthetic", *shape, "search.trials=32", "passes=10")

    synthetic(1000, 100)  # compile
    base = synthetic(100_000, 10_000)
    table = [
        _row("study: 100,000 → 1,000,000 rows of 20 non-zeros", base, synthetic(1_000_000, 10_000)),
        _row("study: 10,000 → 100,000 features, same non-zeros", base, synthetic(100_000, 100_000)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        for name, write, rows in (("LIBSVM", _write_libsvm, 20_000), ("CSV", _write_csv, 100_000)):
            usages = []
            for count in (100, rows, 10 * rows):  # the first compiles the parser
                write(path := Path(folder, f"{count}.{name.lower()}"), count)
                words = ("-m", "pipeline.train", "task=file", f"task.train={path}", "passes=2")
                usages.append(bench.in_new_folder(*words, PIPELINE_CACHE=str(cache)))
            table.append(_row(f"reading and training: {rows:,} → {10 * rows:,} rows of {name}", *usages[1:]))

        train, small, large = (Path(folder, name) for name in ("train", "small", "large"))
        for path, rows in ((train, _RCV1_TRAIN), (small, 1000), (large, _RCV1_TEST)):
            _write_libsvm(path, rows)
        study = (*_TUNE, "task=file", f"task.train={train}")
        _, without, first, again = (
            bench.in_new_folder(*study, f"task.test={test}", PIPELINE_CACHE=str(cache))
            for test in (small, small, large, large)
        )
    change = f"study of rcv1's shape: 1,000 → {_RCV1_TEST:,} test rows"
    return [
        *table,
        _row(f"{change}, first read", without, first),
        _row(f"{change}, read before", without, again),
    ]


def of_a_cifar_study(bench: Bench) -> Table:
    used = dataclasses.replace(bench, watches_memory=True).in_new_folder(*_TUNE, "task=cifar10", "optimizer=svrg4")
    return [
        {
            "work": "tune task=cifar10 optimizer=svrg4",
            "seconds": f"{used.seconds:.0f}",
            "peak MB": f"{used.megabytes:.0f}",
        }
    ]
