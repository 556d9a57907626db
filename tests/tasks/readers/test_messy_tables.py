"""Tables as people keep them, with what is no feature, no row or no value."""

import datetime
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tasks.errors import InputError
from tasks.preprocessing.encoding import encode
from tests.tasks.loading import arrays, dense, file, told

DAYS = [datetime.datetime(2023, 11, 1) + datetime.timedelta(days=row % 9) for row in range(24)]
PLAIN = pd.DataFrame({"size": [row * 7 % 11 + 0.5 for row in range(24)], "town": ["Oslo", "Bern", "Cork"] * 8})
PLAIN["sold"] = ["yes", "no"] * 12
LINES = PLAIN.to_csv(index=False).splitlines()


def saved(tmp_path, lines, name="t.csv"):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    return tmp_path / name


@pytest.fixture
def plain(tmp_path):
    return file(saved(tmp_path, LINES, "plain.csv")).fingerprint


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%SZ", "%a %d %b %Y"],
)
def test_dates_in_text_are_left_out_and_part_no_columns(tmp_path, plain, form):
    table = PLAIN.copy()
    table.insert(1, "day of sale", [day.strftime(form) for day in DAYS])
    table.to_csv(tmp_path / "t.csv", index=False)
    data = file(tmp_path / "t.csv")
    assert (data.fingerprint, "'day of sale', which holds dates" in told(data)) == (plain, True)


@pytest.mark.parametrize(("name", "is_date"), [("Order date", True), ("saleDate", True), ("update cost", False)])
def test_a_spreadsheets_day_numbers_are_dates_if_their_column_is_called_so(tmp_path, plain, name, is_date):
    table = PLAIN.copy()
    table.insert(1, name, [(day - datetime.datetime(1899, 12, 30)).days for day in DAYS])
    table.to_csv(tmp_path / "t.csv", index=False)
    data = file(tmp_path / "t.csv")
    assert (data.fingerprint == plain, "which holds dates" in told(data)) == (is_date, is_date)


def test_stored_dates_are_treated_alike_in_every_format(tmp_path, plain):
    table = PLAIN.copy()
    table.insert(0, "day", DAYS)
    table.to_parquet(tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    for row in [list(table), *table.to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    head = ["@relation r", "@attribute day date yyyyDDD", "@attribute size real", "@attribute town string"]
    rows = [f"{day:%Y%j},{line}" for day, line in zip(DAYS, LINES[1:], strict=True)]
    saved(tmp_path, [*head, "@attribute sold {yes,no}", "@data", *rows], "t.arff")
    for name in ("t.parquet", "t.xlsx", "t.arff"):
        data = file(tmp_path / name)
        assert (data.fingerprint, "holds dates" in told(data)) == (plain, True), name
        assert file(tmp_path / name, keep="day").train.features.shape[1] > data.train.features.shape[1]


def test_parquet_keeps_what_pandas_meant(tmp_path, plain):
    table = PLAIN.assign(town=pd.Categorical([30, 10, 20] * 8), tags=[["a"], []] * 12)[["tags", *PLAIN]]
    table.set_axis(pd.Index([1000, 2000] * 12, name="account")).to_parquet(tmp_path / "t.parquet")
    data = file(tmp_path / "t.parquet")
    assert data.fingerprint == plain
    assert "'account', which is the DataFrame's index" in told(data)
    assert "left out 'tags'" in told(data)


def test_totals_and_repeated_headers_are_no_rows(tmp_path, plain):
    path = saved(tmp_path, [*LINES[:9], LINES[0], *LINES[9:], "132,Total,yes"])
    data = file(path)
    assert data.fingerprint == plain
    assert "line 10 repeats the header" in told(data)
    assert "line 27: skipped from here on" in told(data)
    assert [len(file(path, footer=rows).train) for rows in (0, 3)] == [25, 22]
    assert len(file(saved(tmp_path, [line.replace("Cork", "Total") for line in LINES])).train) == 24


def test_a_second_header_is_named(tmp_path):
    with pytest.raises(InputError, match=r"line 2: this looks like a second header.*task.header=2"):
        file(saved(tmp_path, ["A,B,C", "age,visits,left", *(f"{row}.5,{row % 4},{row % 2}" for row in range(9))]))


def test_columns_of_one_name_are_numbered_as_by_pandas(tmp_path):
    path = saved(tmp_path, ["a,a,a.1,y", *(f"{row % 3},{row % 5},{row % 7},{row % 2}" for row in range(20))])
    data = file(path)
    assert encode(data.encoding, pd.read_csv(path)).toarray().tolist() == dense(data.train)
    with pytest.raises(InputError, match="label column twice"):
        file(saved(tmp_path, ["a,y,y", *(f"{row % 3},{row % 2},{row % 2}" for row in range(20))]))


@pytest.mark.parametrize(
    ("cells", "categories"),
    [(["01067", "20095", "80331"], 3), (["08", "12", "16"], 0), (list("1234567BC"), 9)],
)
def test_codes_are_categories(tmp_path, cells, categories):
    rows = [f"{cells[row] if row < len(cells) else cells[row % 3]},{row % 2}" for row in range(20)]
    (column,) = file(saved(tmp_path, ["where,y", *rows])).encoding["columns"]
    assert len(column.get("categories", ())) == categories


def test_codes_for_missing_values_hold_in_training_and_in_prediction(tmp_path):
    table = pd.DataFrame({"x": [1.0, -999, 3, 8], "kind": ["a", "b", "void", "a"], "y": [0, 1, 0, 1]})
    table.to_csv(tmp_path / "t.csv", index=False)
    gaps = arrays(table.replace({-999: np.nan, "void": None}), None, label="y", holdout=0)
    for data in (
        file(tmp_path / "t.csv", missing_values=[-999, "void"]),
        arrays(table, None, label="y", holdout=0, missing_values=[-999, "void"]),
    ):
        assert dense(data.train) == dense(gaps.train) == encode(data.encoding, table).toarray().tolist()


def test_json_lines_and_a_zip_of_one_table_are_read(tmp_path, plain):
    lines = [json.dumps({"seen": {"by": 1}} | row) for row in PLAIN.to_dict("records")]
    assert file(saved(tmp_path, lines, "t.jsonl")).fingerprint == plain
    with pytest.raises(InputError, match="line 4: no whole JSON object"):
        file(saved(tmp_path, [*lines[:3], lines[3][:-4]], "t.jsonl"))
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "plain.csv", "data/t.csv")
        archive.writestr("__MACOSX/data/._t.csv", "x")
    assert file(tmp_path / "t.zip").fingerprint == plain
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.writestr("other.csv", "a,b")
    with pytest.raises(InputError, match="is a zip of"):
        file(tmp_path / "t.zip")


def test_a_zip_may_not_expand_without_limit(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", "1,0\n" * 10_000_000)
    with pytest.raises(InputError, match="expands more than"):
        file(tmp_path / "t.zip")


def test_arff_takes_comments_and_quoted_names_and_names_a_bad_value(tmp_path):
    values = ",".join(f"v{place}" for place in range(200))
    head = [
        "@relation r",
        f"@attribute 'a b' {{{values}, '5 %', c d}} % {{why}}",
        "@attribute y {'p 1','q 1'}",
        "@data",
    ]
    rows = ["v1,'p 1'", "'5 %','q 1'", "'c d','q 1'"]
    (column,) = file(saved(tmp_path, head + rows, "t.arff")).encoding["columns"]
    assert (column["name"], column["categories"]) == ("a b", ["v1", "5 %", "c d"])
    with pytest.raises(InputError, match=r"7%s not found.*line 8"):
        file(saved(tmp_path, [*head, *rows, "'7%s','p 1'"], "t.arff"))


def test_keys_find_odd_labels(tmp_path):
    path = saved(tmp_path, ["x,y", *(f"{row % 5},{label}" for row, label in enumerate(["'1'", ">2"] * 4))])
    assert file(path, positive=1).classes == (">2", "'1'")
    for spelling in ("{'>2':3}", "{>2: 3}", '{">2":3,1:1}'):
        assert file(path, class_weight=spelling).train.weights.tolist() == [0.5, 1.5] * 4
    with pytest.raises(InputError, match="Give 0 to"):
        file(path, class_weight={"1": 1e308})


def test_what_cannot_be_read_gets_advice_that_helps(tmp_path):
    with pytest.raises(InputError, match="several labels, such as 3,7"):
        file(saved(tmp_path, ["1 1:1", "3,7 2:0.5 4:1"], "t.txt"))
    with pytest.raises(InputError, match="TF-IDF") as refusal:
        file(saved(tmp_path, ["review,y", *(f"I would give it {row} of 50 points,{row % 2}" for row in range(50))]))
    assert "task.keep" not in str(refusal.value)


def test_uneven_classes_get_a_pointer_to_the_logistic_loss(tmp_path):
    path = saved(tmp_path, ["x,y", *(f"{row % 5},{int(row < 4)}" for row in range(20))])
    assert ["task.loss=logistic" in told(file(path, loss=loss)) for loss in ("sigmoid", "logistic")] == [True, False]
    assert "task.loss=logistic" not in told(file(saved(tmp_path, LINES)))
