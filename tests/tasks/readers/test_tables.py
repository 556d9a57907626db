import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler

from tasks.errors import InputError
from tasks.preprocessing.encoding import encode, input_columns, input_width
from tests.tasks.loading import arrays, dense, file, told

CLEAN = "size,town,cost,sold\n1,Åre,1200.5,yes\n2,Oslo,-3,no\n4,Åre,0.25,no\n8,Bergen,7,yes\n"
RAW = [[1, 1200.5, 1, 0, 0], [2, -3, 0, 1, 0], [4, 0.25, 1, 0, 0], [8, 7, 0, 0, 1]]
PLAIN = {"scale": False, "intercept": False}
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def frame(text=CLEAN):
    return pd.read_csv(io.StringIO(text))


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "hint": "sep=;\n" + GERMAN,
    "title": "Sales, by town\n\n" + CLEAN,
    "padded title": "Sales 2024,,,\n,,,\n" + CLEAN,
    "blank lines": "\n" + CLEAN.replace("no\n", "no\n  \n,,,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("Oslo", '"Oslo"'),
    "case": CLEAN.replace("4,Åre", "4,ÅRE").replace("7,yes", "7,YES"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": "size,town,cost,sold\n" + BODY.replace("\n", ",\n"),
    "line break in a cell": CLEAN.replace("Oslo", '"Os\nlo"'),
    "row names": frame().to_csv(),
    "no header": BODY,
    "no header, decimal commas": GERMAN.partition("\n")[2],
    "numbered columns": "0,1,2,label\n" + BODY,
    "parquet": frame().to_parquet(),
    "parquet with an index": frame().set_axis([9, 4, 7, 1]).astype({"town": "category"}).to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(write, form):
    data = file(write(SAVED[form]), **PLAIN)
    assert dense(data.train) == RAW
    assert data.train.labels.tolist() == [1, -1, -1, 1]
    assert data.classes == ("no", "yes")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-3", ""), "line 3: column 'cost' is empty.*task.missing"),
        ("Title\n\n" + CLEAN.replace("\n4", "\n\ninf"), "line 7: column 'size' holds 'inf'"),
        (CLEAN.replace("Oslo", "?"), "line 3: column 'town'"),
        (CLEAN.replace("-3,no", "-3,"), "line 3: column 'sold'.*label"),
        (CLEAN.replace("0.25", "abt 3"), "line 4: 'abt 3' in column 'cost' is not a number"),
        (CLEAN + "9,Oslo", "line 6: 2 fields"),
        (CLEAN.replace("-3,no", '-3,"no'), "line 3: a quote"),
        ("a;b\n1.234;x\n2.500;y\n", "line 2: '1.234'.*task.decimal"),
        ("a,b;c\nx,y;z\nu,v;w\n", "task.separator"),
        (BODY.replace("1,Åre", "one,Åre"), "line 1: .*task.header"),
        (CLEAN.replace("cost", "size"), "2 columns called 'size'"),
        (CLEAN.replace("size", "class").replace("sold", "label"), "task.label"),
        (CLEAN.encode().replace(b"Oslo", b"Osl\xf8"), "line 3: not utf-8.*task.encoding"),
        ("a,b\n" + "".join(f"{n} kg,{n % 2}\n" for n in range(30)), "line 2: '0 kg'"),
        ("size,sold\n", "no rows"),
        (frame().to_parquet()[:-20], "cut-off"),
        (frame().assign(size=pd.Timestamp(0)).to_parquet(), "'size' is of type.*task.ignore"),
    ],
    ids=range(17),
)
def test_faults_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        file(write(content))


def test_stated_rules_settle_what_is_ambiguous(write):
    path = write("a;b\n1.234;x\n2.500;y\n")
    assert dense(file(path, decimal="comma", **PLAIN).train) == [[1234], [2500]]
    assert dense(file(path, decimal="point", **PLAIN).train) == [[1.234], [2.5]]
    path = write("a,b,c\n2020,2021,2022\n5,6,0\n7,8,1\n")
    assert dense(file(path, header=2, **PLAIN).train) == [[5, 6], [7, 8]]
    assert file(write("a,b\n1,да\n2,нет\n".encode("cp1251")), encoding="cp1251").classes == ("да", "нет")


def test_missing_values_follow_the_chosen_rule(write):
    path = write(CLEAN.replace("\n2,", "\nNA,").replace("\n8,Bergen", "\n7,"))
    dropped = file(path, missing="drop", **PLAIN)
    assert dense(dropped.train) == [[1, 1200.5, 1], [4, 0.25, 1]]
    assert "dropped 2 of 4 rows" in told(dropped)
    filled = file(path, missing="fill", **PLAIN)
    assert dense(filled.train)[1::2] == [[4, -3, 0, 1, 0], [7, 7, 0, 0, 1]]
    assert "missing values in 2 of 4 rows" in told(filled)


def test_columns_can_be_chosen(write):
    data = file(write(CLEAN), label="TOWN", positive="oslo", ignore=["cost", "sold"], categorical=["size"], **PLAIN)
    assert dense(data.train) == np.eye(4).tolist()
    assert data.train.labels.tolist() == [-1, 1, -1, -1]
    assert "4 rows: 4 features; label column 'town', positive class 'Oslo'" in told(data)


def test_test_columns_are_matched_by_name_and_nothing_is_fitted_on_them(write):
    data = file(write(CLEAN), test=write("Sold,id,COST,town,size\nNo,1,9,Paris,100\n", "test"))
    scaler = StandardScaler().fit(np.array(RAW)[:, :2])
    np.testing.assert_allclose(dense(data.test), [[*scaler.transform([[100, 9]])[0], 0, 0, 0, 1]])
    assert "not used: 'id'" in told(data)
    with pytest.raises(InputError, match="no column 'cost'"):
        file(write(CLEAN), test=write("size,town,sold\n1,Oslo,no\n", "test"))


def test_held_out_and_validation_rows_are_not_fitted_on():
    table = pd.DataFrame({"a": np.arange(100.0) ** 2, "id": [f"row{n}" for n in range(100)]})
    data = arrays(table, np.arange(100) % 2, validation=0.25)
    column = data.train.features.toarray()[:, 0]
    assert (column.mean(), column.std()) == pytest.approx((0, 1))
    assert data.train.features.shape == (60, 1 + 60 + 1)


def test_a_dataframe_is_prepared_like_its_file(write):
    table = frame()
    expected = file(write(CLEAN)).fingerprint
    assert arrays(table.drop(columns="sold"), table["sold"], holdout=0).fingerprint == expected
    assert arrays(table, None, label="sold", holdout=0).fingerprint == expected
    with pytest.raises(InputError, match="still holds the label"):
        arrays(table, table["sold"])


def test_the_encoding_turns_raw_rows_into_what_training_saw(write):
    text = CLEAN.replace("-3", "").replace("\n", ",true\n").replace("sold,true", "sold,new")
    data = file(write(text), label="sold", missing="fill", categorical=["size"])
    encoding = json.loads(json.dumps(data.encoding, allow_nan=False))
    assert input_columns(encoding) == [
        ("size", "text"),
        ("town", "text"),
        ("cost", "number"),
        ("new", "text"),
    ]
    assert input_width(encoding) == 4
    raw = frame(text).astype({"size": float}).iloc[:, ::-1]
    assert encode(encoding, raw).toarray().tolist() == dense(data.train)
    assert encode(encoding, raw[1:2]).toarray().tolist() == dense(data.train)[1:2]
    with pytest.raises(InputError, match="version"):
        encode(encoding | {"version": 2}, raw)
