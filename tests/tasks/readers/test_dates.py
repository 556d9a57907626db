"""Columns of dates are left out in each of ISO 8601's forms, and what only resembles them is kept."""

import datetime

import pytest

from tests.tasks.loading import file, told

MOMENTS = [datetime.datetime(2021, 3, 1, 9, 30) + datetime.timedelta(days=11 * (row % 9)) for row in range(60)]


def notes_on(write, name, cells):
    rows = [f"{cell},{row % 7},{row % 2}\n" for row, cell in enumerate(cells)]
    return told(file(write(f"{name},size,label\n" + "".join(rows))))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y%m%dT%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%dT%H%M%S.%f+0100", "%Y%m%dT%H%M", "%Y%m%dT%H", "%Y%m%d %H:%M:%S"),
        *("%Y%m%d_%H%M%S", "%Y-%m-%dT%H%M%S", "%Y-%m-%dT%H", "%G-W%V-%u", "%GW%V%uT%H%M", "%Y-%jT%H:%M"),
    ],
)
def test_each_form_is_a_date(write, form):
    assert "left out 'sold', which holds dates" in notes_on(write, "sold", [f"{when:{form}}" for when in MOMENTS])


def test_eight_digits_are_a_date_only_under_such_a_name_and_on_the_calendar(write):
    days = [int(f"{when:%Y%m%d}") for when in MOMENTS]
    assert "holds dates" in notes_on(write, "sale_date", days)
    assert "left out" not in notes_on(write, "turnover", days)
    assert "left out" not in notes_on(write, "sale_date", [day + 50 for day in days])


@pytest.mark.parametrize("form", ["2021990{}T01", "2021-10{}", "2021030{}T", "2021030{}-12"])
def test_codes_stay_categories(write, form):
    assert "One-hot encoded 1 text column" in notes_on(write, "part", [form.format(row % 5 + 1) for row in range(60)])
