"""A printed command reads as the user typed it, and means the same."""

import pytest

from pipeline.cli.arguments import as_typed, for_hydra


@pytest.mark.parametrize(
    "typed",
    [
        "task.label=Churn",
        "task.label=monthly charge (€)",
        "task.positive=1",
        "task.positive='null'",
        "task.ignore=notes",
        "task.ignore=[a,b]",
        "task.ignore='a,b'",
        "task.name=mine",
        "task.train=my data.csv",
        "task.test=null",
        "optimizer.alpha=0.1",
        "per_optimizer.sgd.batch_size=4",
        "search.points.alpha=3",
        "++task.loss=hinge",
        "passes=3",
    ],
)
def test_the_marks_for_hydra_are_taken_off_again(typed):
    assert as_typed(*for_hydra([typed])) == typed


@pytest.mark.parametrize("typed", ["task.label=it's", "task.train=C:\\data\\", "task.label='Churn'"])
def test_text_that_is_spelled_in_another_way_keeps_its_meaning(typed):
    assert for_hydra([as_typed(*for_hydra([typed]))]) == for_hydra([typed])
