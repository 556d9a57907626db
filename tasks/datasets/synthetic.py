"""Generated data: sparse Gaussian rows, labelled by a hidden hyperplane through the origin."""

import math

import numpy as np

from tasks import limits
from tasks.csr import csr
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.preprocessing.splits import flipped, generator
from tasks.readers.raw_data import RawData, RawSplit

# Drawing the positions takes several times the memory of the result.
_MAX_ENTRIES = 200_000_000


def generate(options: DataOptions) -> RawData:
    per_row = options.features * options.density
    if options.features > limits.MAX_FEATURES or options.rows * max(1, per_row) > _MAX_ENTRIES:
        raise InputError(
            f"Synthetic data is limited to {limits.MAX_FEATURES:,} features and {_MAX_ENTRIES:,} rows or "
            "non-zeros. Lower task.rows, task.features or task.density."
        )
    rng = generator(options.seed, "synthetic")
    normal = rng.standard_normal(options.features)

    def draw(rows: int) -> RawSplit:
        count = round(rows * per_row)
        cells = np.sort(rng.choice(rows * options.features, count, replace=False, shuffle=False))
        values = rng.standard_normal(count) / math.sqrt(per_row)  # a row's squared norm is 1 on average
        starts = np.searchsorted(cells, np.arange(rows + 1) * options.features)
        features = csr(values, cells % options.features, starts, options.features)
        classes = flipped((features @ normal > 0).astype(np.int64), 2, options.noise, rng)
        return RawSplit("the synthetic data", features, 2 * classes - 1)

    source = (
        f"synthetic ({options.rows:,} × {options.features:,}, density {options.density:g}, noise {options.noise:g})"
    )
    return RawData(source, draw(options.rows), draw(options.rows // 4))
