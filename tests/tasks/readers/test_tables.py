import csv
import gzip
import io
import json
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler

from pipeline.cli.arguments import for_hydra
from pipeline.config.composition import compose
from pipeline.config.specs import parse_run
from tasks.errors import InputError
from tasks.load import load
from tasks.preprocessing.encoding import encode, input_columns, input_width
from tests.tasks.loading import arrays, dense, file, told

CLEAN = "size,town,cost,sold\n1,Åre,1200.5,yes\n2,Oslo,-3,no\n4,Åre,0.25,no\n8,Bergen,7,yes\n"
RAW = [[1, 1200.5, 1, 0, 0], [2, -3, 0, 1, 0], [4, 0.25, 1, 0, 0], [8, 7, 0, 0, 1]]
PLAIN = {"scale": False, "intercept": False}
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def frame(text=CLEAN):
    return pd.read_csv(io.StringIO(text))


def workbook(table, title=None, **place):
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
        if title:
            pd.DataFrame({"about": ["ours"]}).to_excel(writer, sheet_name="Notes", index=False)
        table.to_excel(writer, sheet_name="Data", index=False, **place)
        if title:
            writer.sheets["Data"]["B1"] = title
    return content.getvalue()


ARFF = """% Sales
@RELATION sales
@attribute size integer
@attribute\t'town' {Åre, Oslo, Bergen}
@attribute cost INTEGER
@attribute sold {no,yes}
@data
"""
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
    "separated by spaces": CLEAN.replace(",", "  "),
    "aligned by spaces and tabs": "".join(
        " " + line.replace(",", " ", 2).replace(",", "\t") for line in BODY.splitlines(True)
    ),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "R's write.table": frame().to_csv(sep=" ", quoting=csv.QUOTE_NONNUMERIC, index_label=False),
    "trailing separator in the header": CLEAN.replace("sold", "sold,"),
    "currency": CLEAN.replace("1200.5", '"$1,200.50"')
    .replace("-3", "($3)")
    .replace("0.25", "$ 0.25")
    .replace(",7,", ",$7,"),
    "euros": GERMAN.replace(";yes", " €;yes").replace(";no", "€;no"),
    "percentages": CLEAN.replace("1200.5", "120050%")
    .replace("-3", "-300 %")
    .replace("0.25", "25%")
    .replace(",7,", ",700%,"),
    "an identifier": frame().assign(customerID=["a1", "b7", "c3", "d9"]).iloc[:, [4, 0, 1, 2, 3]].to_csv(index=False),
    "an empty last column": frame().assign(remarks="").to_csv(index=False),
    "a date": frame().assign(when=pd.Timestamp(0)).iloc[:, [4, 0, 1, 2, 3]].to_parquet(),
    "workbook": workbook(frame()),
    "workbook with a title, a margin and notes": workbook(frame(), startrow=2, startcol=1, title="Sales"),
    "arff": ARFF + BODY,
    "sparse arff": ARFF + "{0 1,2 1200.5,3 yes}\n{0 2,1 Oslo,2 -3}\n{0 4,2 0.25}\n{0 8,1 Bergen,2 7,3 yes}\n",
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
        (CLEAN.replace("-3,no", "-3,"), "line 3: column 'sold'.*label.*a guess; task.label"),
        (CLEAN.replace("-3", "$3").replace("0.25", "€2"), "'cost' mixes"),
        (CLEAN.replace("-3", "3%"), "line 2: column 'cost' has percentages, and here no %"),
        (ARFF + BODY.replace("Oslo", "Rome"), "no valid ARFF file.*Rome.*line 9"),
        (workbook(frame())[:-40], "cut-off or damaged"),
        (CLEAN.replace("0.25", "abt 3"), "line 4: 'abt 3' in column 'cost' is not a number"),
        (CLEAN + "9,Oslo", "line 6: 2 fields"),
        (CLEAN.replace("-3,no", '-3,"no'), "line 3: a quote"),
        ("a;b\n1.234;x\n2.500;y\n", "line 2: '1.234'.*task.decimal"),
        ("a,b;c\nx,y;z\nu,v;w\n", "task.separator"),
        (BODY.replace("1,Åre", "one,Åre"), "line 1: .*task.header"),
        (CLEAN.replace("size", "class").replace("sold", "label"), "task.label"),
        (CLEAN.encode().replace(b"Oslo", b"Osl\xf8"), "line 3: not utf-8.*task.encoding"),
        ("a,b\n" + "".join(f"{n} kg,{n % 2}\n" for n in range(30)), "no features.*left out 'a'.*task.keep=a"),
        ("size,sold\n", "no rows"),
        (frame().to_parquet()[:-20], "cut-off"),
    ],
    ids=range(19),
)
def test_faults_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        file(write(content), missing="error")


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
    data = arrays(table, np.arange(100) % 2, validation=0.25, keep="id")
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


def test_by_default_gaps_are_filled_and_rows_without_a_label_dropped(write):
    data = file(write(CLEAN.replace("-3", "unknown") + "16,Oslo,1,\n"), **PLAIN)
    assert dense(data.train)[1] == [2, pytest.approx((1200.5 + 0.25 + 7) / 3), 0, 1, 0]
    assert "dropped 1 of 5 rows that have no label" in told(data)
    assert "filled in missing values in 1 of 5 rows" in told(data)
    with pytest.raises(InputError, match="only the label 'no' after 2 rows with missing values were dropped"):
        file(write(CLEAN.replace("1200.5", "").replace(",7,", ",,")), missing="drop")


def with_pasted(path, line):
    return load(
        parse_run(compose("train", for_hydra(["task=file", f"task.train={path}", *shlex.split(line)]))).task
    ).data


ROWS = np.arange(60)
NO_FEATURES = {
    "Id": ROWS + 500,
    "Unnamed: 0": ROWS % 30,
    "": np.random.default_rng(0).permutation(ROWS) * 3,
    "Serial No.": ROWS * 7,
    "position": ROWS + 1,
    "patient_id": ROWS**2,
    "code (new)": [f"X{row * 37}" for row in ROWS],
    "ticket": [f"A/{row}" if row % 5 < 2 else row * 11 for row in ROWS],
    "remark, if any": [f"item {row}" for row in ROWS],
}


@pytest.mark.parametrize("name", NO_FEATURES)
def test_an_identifier_is_left_out_with_the_key_that_keeps_it(write, name):
    table = pd.DataFrame({name: NO_FEATURES[name], "noise": np.sin(ROWS), "label": ROWS // 30})
    path = write(table.to_csv(index=False))
    data = file(path, test=path)
    assert [column["name"] for column in data.encoding["columns"]] == ["noise"]
    assert "not used" not in told(data)
    (note,) = [note for note in data.notes if "left out" in note]
    kept = with_pasted(path, note.rpartition("; ")[2].removesuffix(" keeps it."))
    assert len(kept.encoding["columns"]) == 2


@pytest.mark.parametrize(
    ("name", "values", "features"),
    [
        ("store_id", ROWS % 5, 1),
        ("paid", ROWS**2, 1),
        ("year", ROWS + 1950, 1),
        ("ID", ROWS % 2, 1),
        ("number", np.sqrt(ROWS), 1),
        ("children", np.array(["0", "1", "2", "3+"])[ROWS % 4], 4),
    ],
)
def test_a_feature_that_resembles_one_stays(write, name, values, features):
    data = file(write(pd.DataFrame({name: values, "label": ROWS % 3 > 0}).to_csv(index=False)), **PLAIN)
    assert data.train.features.shape[1] == features


def test_one_message_has_all_the_keys_as_a_line_that_works(write):
    rows = [
        f"{row}.250;{'lots' if row == 3 else row};{'few' if row == 5 else row**2};{row % 2};{row % 3}"
        for row in range(1, 9)
    ]
    path = write("\n".join(["a;b c;it's;class;label", *rows]))
    with pytest.raises(InputError, match=r"label could be.*thousands.*not a number") as refusal:
        file(path)
    data = with_pasted(path, str(refusal.value).rpartition("with: ")[2])
    assert [column["name"] for column in data.encoding["columns"]] == ["a", "class"]


def test_thousands_are_a_guess_that_is_announced_and_kept_for_new_rows(write):
    data = file(write('pay,sold\n"1,200",yes\n"35,000",no\n'), **PLAIN)
    assert dense(data.train) == [[1200], [35000]]
    assert "task.decimal=comma" in told(data)
    assert encode(data.encoding, {"pay": "2,500"}).toarray().tolist() == [[2500]]


def test_na_is_a_code_in_a_column_that_is_declared_categorical(write):
    text = "region,size,sold\nNA,1,yes\nEU,NA,no\nNA,3,no\n"
    data = file(write(text), categorical=["region", "size"], missing="drop", **PLAIN)
    assert dense(data.train) == [[1, 1, 0], [1, 0, 1]]
    assert encode(data.encoding, frame(text).iloc[::2]).toarray().tolist() == dense(data.train)


@pytest.mark.parametrize(
    ("train", "test"),
    [
        (CLEAN, "size,town,cost\n1,Oslo,2\n"),
        (CLEAN, "size,town,cost,sold\n1,Oslo,2,?\n"),
        (BODY, "1,Oslo,2\n3,Oslo,4\n"),
        ("1 1:2\n0 2:1\n", "1:2 2:1\n1:1 2:2\n"),
    ],
)
def test_a_test_file_without_labels_is_named_as_such(write, train, test):
    with pytest.raises(InputError, match=r"test.* has no label"):
        file(write(train), test=write(test, "test"))


def test_test_labels_that_training_never_saw_are_named(write):
    train = write("a,label\n1,Hi\n2,Mid\n3,Lo\n")

    def tested(*labels, **keys):
        return file(train, test=write("a,label\n" + "".join(f"1,{label}\n" for label in labels), "test"), **keys)

    dotted, wider = tested("Lo.", "Hi."), tested("Hi", "Top", positive="hi")
    assert (dotted.test.labels.tolist(), wider.test.labels.tolist()) == ([1, 0], [1, -1])
    assert "'Lo.', 'Hi.' end in a dot" in told(dotted)
    assert "'Top', which no training row has" in told(wider)
    with pytest.raises(InputError, match=r"labels 'high', 'low', but .* has only 'Hi', 'Lo', 'Mid'"):
        tested("high", "low", positive="hi")


def test_a_sheet_can_be_named_and_a_huge_one_is_refused(write):
    content = workbook(frame(), startrow=2, title="Sales")
    assert "largest sheet, 'Data', and not 'Notes'" in told(file(write(content)))
    with pytest.raises(InputError, match=r"no sheet 'Sums'. It has 'Notes', 'Data'"):
        file(write(content), sheet="Sums")
    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A1000000"] = 1
    book.save(huge := io.BytesIO())
    with pytest.raises(InputError, match="spans over"):
        file(write(huge.getvalue()))


def written(table, random):
    """In a dialect that is drawn at random."""
    kind = random.choice(["text"] * 6 + ["workbook", "arff"])
    has_row_names = bool(random.integers(2))
    if kind == "workbook":
        return workbook(table, startrow=int(random.integers(3)), startcol=int(random.integers(3)))
    if kind == "arff":
        types = {
            name: "{" + ",".join(set(column)) + "}" if name in ("town", "sold") else "numeric"
            for name, column in table.items()
        }
        head = "".join(f"@attribute {name} {each}\n" for name, each in types.items())
        return f"@relation r\n{head}@data\n" + table.to_csv(header=False, index=False, na_rep="?")
    separator = random.choice(list(",;\t| "))
    text = table.to_csv(
        sep=separator,
        decimal="." if separator == "," else random.choice(list(".,")),
        quoting=int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])),
        na_rep=random.choice(["NA", "?", "NaN", "null"] + [""] * (separator != " ")),
        index=has_row_names,
        index_label=False if has_row_names and (separator == " " or random.integers(2)) else None,
        lineterminator=random.choice(["\n", "\r\n", "\r"]),
    )
    return text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@pytest.mark.parametrize("seed", range(120))
def test_a_random_table_in_a_random_dialect_gives_back_its_numbers(write, seed):
    random = np.random.default_rng(seed)
    rows, width = random.integers(8, 40), random.integers(1, 5)
    numbers = (random.normal(size=(rows, width)) * 10.0 ** random.integers(-3, 6, width)).round(5)
    numbers[1:][random.random((rows - 1, width)) < 0.1] = np.nan
    table = pd.DataFrame(numbers, columns=[f"x_{place}" for place in range(width)])
    table = table.assign(town=random.choice(["Åre", "Oslo"], rows), sold=np.resize(["no", "yes"], rows))
    data = file(write(written(table, random)), **PLAIN)
    expected = np.where(np.isnan(numbers), np.nanmean(numbers, axis=0), numbers)
    np.testing.assert_allclose(data.train.features.toarray()[:, :width], expected, rtol=1e-12)
    assert data.train.features[:, width].toarray().tolist() == (table.town == table.town[0]).tolist()
    assert data.train.labels.tolist() == np.resize([-1, 1], rows).tolist()


def test_a_constant_last_column_is_not_the_label_and_categories_that_differ_by_a_dot_are_pointed_out(write):
    data = file(write(frame(CLEAN.replace("4,Åre", "4,Åre.")).assign(state="checked").to_csv(index=False)))
    assert "last column that varies, 'sold', holds the labels. That is a guess" in told(data)
    assert "both 'åre.', 'åre'" in told(data)
