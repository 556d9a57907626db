"""Generated data: sparse Gaussian rows, labelled by a hidden hyperplane through the origin."""

import math

import numpy as np

from tasks import limits
from tasks.csr import csr
from tasks.errors import InputError
from tasks.options.data import DataOptions
from tasks.preprocessing.splits import flip_labels, generator
from tasks.readers.raw_data import RawData, RawSplit

# Drawing the positions takes several times the memory of the result.
_MAX_ENTRIES = 200_000_000


def generate_synthetic(options: DataOptions) -> RawData:
    """Return `task.rows` training rows and a quarter as many test rows, with a share `task.noise` of labels flipped."""
    nonzeros_per_row = options.features * options.density
    # The entries are limited, since drawing their positions takes several times the memory of the result.
    if options.features > limits.MAX_FEATURES or options.rows * max(1, nonzeros_per_row) > _MAX_ENTRIES:
        raise InputError(
            f"Synthetic data is limited to {limits.MAX_FEATURES:,} features and {_MAX_ENTRIES:,} rows or "
            "non-zeros. Lower task.rows, task.features or task.density."
        )
    rng = generator(options.seed, "synthetic")
    hyperplane_normal = rng.standard_normal(options.features)

    def draw_split(rows: int) -> RawSplit:
        """Draw sparse rows, and label them −1 or 1 by their side of the hyperplane."""
        nonzeros = round(rows * nonzeros_per_row)
        # Positions in the flattened matrix.
        positions = np.sort(rng.choice(rows * options.features, nonzeros, replace=False, shuffle=False))
        values = rng.standard_normal(nonzeros) / math.sqrt(nonzeros_per_row)  # a row's squared norm is 1 on average
        starts = np.searchsorted(positions, np.arange(rows + 1) * options.features)
        features = csr(values, positions % options.features, starts, options.features)
        true_classes = (features @ hyperplane_normal > 0).astype(np.int64)
        classes = flip_labels(true_classes, 2, options.noise, rng)
        return RawSplit("the synthetic data", features, 2 * classes - 1)

    source = (
        f"synthetic ({options.rows:,} × {options.features:,}, density {options.density:g}, noise {options.noise:g})"
    )
    return RawData(source, train=draw_split(options.rows), test=draw_split(options.rows // 4))
