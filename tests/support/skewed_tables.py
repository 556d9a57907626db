"""Regressions as tables have them: some columns with heavy tails, and categories of which some are rare."""

import numpy as np
import pandas as pd


def skewed_table(seed):
    rng = np.random.default_rng(seed)
    rows, weight = int(rng.choice([200, 600, 2000])), rng.uniform(0, 2)
    columns = {f"x{place}": rng.normal(size=rows) for place in range(rng.integers(1, 6))}
    columns |= {f"skewed{place}": rng.lognormal(0, 0.3 + weight, rows) for place in range(rng.integers(1, 4))}
    columns["mostly 0"] = rng.exponential(size=rows) * (rng.random(rows) < 0.3 ** (2 * weight) + 0.02)
    table = pd.DataFrame(columns)
    codes = np.minimum(rng.zipf(2, rows), 15)
    signal = (table / table.std()) @ rng.normal(size=table.shape[1]) + rng.normal(size=16)[codes]
    return table.assign(kind=[f"k{code}" for code in codes]), 50 * (signal + rng.normal(size=rows)) + 300
