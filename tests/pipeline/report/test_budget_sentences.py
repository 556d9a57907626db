"""The verdict over several budgets and its files, on made-up results."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from pipeline.engines.budget import Budget
from pipeline.report.budget_advice import budgets_around
from pipeline.report.budget_outputs import format_budget_summary, write_budget_summary
from pipeline.report.budget_summary import BudgetSummary
from tests.support import made_up

BUDGETS = (5, 10, 20, 40, 80)
SGD = (0.5, 0.4, 0.3, 0.25, 0.2)
SVRG = (0.8, 0.6, 0.3, 0.1, 0.05)


def contestant(median, tunings):
    finals = [None] * tunings if median is None else median + np.linspace(-1e-3, 1e-3, tunings)
    return made_up.tuned(*([final] for final in finals), trials=2)


def summary(unit="passes", tunings=6, baseline=None, **medians):
    """Return the summary of optimizers that have these medians at the budgets. None diverges."""
    comparisons = {}
    for index, budget in enumerate(BUDGETS[: len(next(iter(medians.values())))]):
        contestants = {name: contestant(values[index], tunings) for name, values in medians.items()}
        comparisons[budget] = made_up.comparison(contestants, level=0.01)
    return BudgetSummary(comparisons, unit, baseline or next(iter(medians)), 0.05)


def test_the_first_sentence_says_who_is_best_at_which_budgets():
    statement = summary(sgd=SGD, svrg2=SVRG).statement
    assert statement.headline == "sgd is best up to 10 passes, and svrg2 from 40 on."
    assert "svrg2 overtakes sgd between 10 and 40 passes" in statement.text
    assert "no clear winner at 20 passes" in statement.text
    assert "and at 40 it is more than 2 times" in statement.text
    assert "at most 5% (the family-wise error rate over 5 budgets and 1 pair" in " ".join(statement.remarks)


@pytest.mark.parametrize(
    ("medians", "headline"),
    [
        ({"a": (0.5, 0.4), "b": (0.6, 0.5)}, "a is best at every budget from 5 to 10 passes."),
        ({"a": (0.5, 0.4), "b": (0.5, 0.4)}, "No optimizer is clearly best at any budget from 5 to 10 passes."),
        ({"a": (0.5, 0.4, 0.1), "b": (0.6, 0.3, 0.2)}, "a is best at 5 passes, b at 10, and a at 20."),
        ({"a": (0.5, 0.4), "b": (0.6, 0.3), "unit": "max_iter"}, "a is best at max_iter=5, and b at 10."),
        (
            {"a": (0.5, 0.4), "b": (0.5, 0.4), "c": (0.6, 0.3), "d": (0.6, 0.3), "tunings": 7},
            "a or b is best at 5 passes, and c or d at 10.",
        ),
        (
            {"a": (0.5, 0.4), "b": (0.6, 0.3), "c": (0.6, 0.3)},
            "a is best at 5 passes, but b clearly beats it at 10.",
        ),
        (
            {"a": (0.6, 0.3), "b": (0.5, 0.4), "c": (0.5, 0.4)},
            "a is best at 10 passes, but b clearly beats it at 5.",
        ),
        (
            {"a": (0.5, 0.4), "b": (0.6, 0.5), "tunings": 3},
            "No clear difference: 3 tunings are too few for 2 budgets, so use tunings=5 or more.",
        ),
    ],
)
def test_other_orders(medians, headline):
    assert summary(**medians).statement.headline == headline


def test_a_baseline_that_is_already_better_at_its_smallest_budget_gives_a_bound():
    made = summary(fast=(0.3, 0.2, 0.1), slow=(0.7, 0.6, 0.5))
    assert "is less than 0.25 times, so it is more than 4 times slower" in made.statement.text
    assert [cell.text for cell in made.tables[1].rows["slow"]] == ["less than 1", "less than 0.5", "less than 0.25"]


def test_a_setback_and_a_divergence_are_pointed_out():
    made = summary(a=(0.5, 0.3, 0.4), b=(None, 0.4, 0.2))
    remarks = " ".join(made.statement.remarks)
    assert "a is worse at 20 passes than at 10. A speed-up refers to the smallest budget" in remarks
    assert "At 5 passes: b diverged in 6 of 6 fresh runs" in remarks
    assert made.tables[1].rows["b"][0].text == "–"


def test_nothing_is_claimed_if_everything_diverges():
    made = summary(a=(None, None), b=(None, None))
    assert "best" not in made.statement.headline.replace("No optimizer is clearly best", "")
    assert "There are no speed-ups" in format_budget_summary(made)


def test_seconds_are_left_out_where_they_do_not_compare():
    comparisons = summary(a=(0.5, 0.4), b=(0.6, 0.5)).comparisons
    untimed = {budget: replace(each, seconds_are_comparable=False) for budget, each in comparisons.items()}
    made = BudgetSummary(untimed, "passes", "a", 0.05)
    assert [table.name for table in made.tables] == ["results", "speedups"]
    assert "in seconds" not in made.statement.text


@pytest.mark.slow
def test_the_files_show_names_as_text_and_leave_bounds_out_of_numeric_columns(tmp_path):
    made = summary(**{"sgd": SGD, made_up.HOSTILE: SVRG})
    page = write_budget_summary(made, tmp_path, [f"{budget}/report.html" for budget in BUDGETS]).read_text()
    assert "<b>=1" not in page
    assert "&lt;b&gt;=1+1" in page
    assert r"\textless{}b\textgreater{}=1+1" in (tmp_path / "budgets.tex").read_text()
    assert {path.name for path in (tmp_path / "figures").glob("*.pdf")} == {"budgets.pdf", "hyperparameters.pdf"}
    with (tmp_path / "budgets.csv").open() as file:
        rows = {row["budget"]: row for row in csv.DictReader(file) if row["optimizer"] != "sgd"}
    assert float(rows["20"]["speedup"]) == 1
    assert rows["40"]["speedup"] == ""
    assert rows["40"]["speedup_text"].startswith("more than 2")


@pytest.mark.parametrize(
    ("budget", "crossing", "expected"),
    [
        (Budget(100, 3000), 17, "[8,16,30,60]"),
        (Budget(100, 200), 1, "[0.5,1,2,4]"),
        (Budget(100, 1600, batch_size=16, points=20), 5, "[20,34,58,100,200]"),  # a run needs a step for each point
    ],
)
def test_the_suggested_budgets_surround_the_crossing_and_include_the_one_that_is_stored(budget, crossing, expected):
    assert budgets_around(budget, crossing) == expected
