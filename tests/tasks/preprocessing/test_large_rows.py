"""The largest training row is named as the user finds it, whichever rows were skipped, dropped or set aside."""

import numpy as np
import pandas as pd
import pytest

from tests.tasks.loading import arrays, file

KEYS = {"loss": "least_squares", "holdout": 0.1, "validation": 0.1, "subset": 140}
HUGE = 987654
X = np.random.default_rng(0).normal(size=(200, 2)).round(2)
X[150, 0] = HUGE  # the seed leaves this row among those for training
y = X[:, 1] + 0.5
CSV_ROWS = [f"{a},{b},{target:.2f}" for (a, b), target in zip(X, y, strict=True)]
LIBSVM_ROWS = [f"{target:.2f} 1:{a} 2:{b}" for (a, b), target in zip(X, y, strict=True)]
TEXTS = {
    "plain": ["a,b,y", *CSV_ROWS],
    "untidy": ["Sales", "a,b,y", "1,2,", *CSV_ROWS[:9], "", "a,b,y", '1,2,"3\n"', *CSV_ROWS[9:]],
    "libsvm": ["# made up", *LIBSVM_ROWS[:9], "", "  # more", *LIBSVM_ROWS[9:]],
    "arff": ["@relation r", *(f"@attribute {name} real" for name in "aby"), "@data", "% made up", "", *CSV_ROWS],
    "json": pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}).to_json(orient="records", lines=True).split(),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_in_a_text_file_it_is_a_line(write, kind):
    text = "\n".join(TEXTS[kind]) + "\n"
    line = text[: text.index(str(HUGE))].count("\n") + 1
    path = write(text)
    assert file(path, **KEYS).largest_row_location == f"{path}, line {line}"


@pytest.mark.parametrize("container", [np.array, pd.DataFrame])
def test_in_an_array_it_is_a_row(container):
    with_gaps = np.where(np.arange(200) < 5, np.nan, y)
    assert arrays(container(X), with_gaps, **KEYS).largest_row_location == "X, row 151"


def test_rows_of_one_size_have_none():
    assert arrays(np.sign(X), y, **KEYS).largest_row_location == ""
