"""`jaguar train` and `predict` on Parquet, CSV and TSV files, against `jaguar.fit` on the frame."""

import csv
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaguar

pytest.importorskip("pyarrow")

RNG, ROWS = np.random.default_rng(0), 60
TABLE = pd.DataFrame(
    {
        "id": range(ROWS),
        "region": RNG.choice(np.array(["Zürich", "São Paulo", 'the "north", far', None]), ROWS),
        "power": RNG.normal(5, 1, ROWS).round(2),
        "value": RNG.integers(900, 3000, ROWS),
        "age": RNG.integers(8, 13, ROWS),
        "is_new": RNG.random(ROWS) < 0.5,
        "log_years": RNG.uniform(-1, 0, ROWS).round(3),
        "claims": RNG.poisson(1, ROWS),
    }
)
X = TABLE[["region", "power", "value", "age", "is_new"]].astype({"age": "category"})
FLAGS = (
    "--target claims --loss poisson --categorical age --drop id --offset log_years --alpha 0.1 --tol 1e-10"
)
MODEL = jaguar.fit(X, TABLE["claims"], "poisson", offset=TABLE["log_years"], alpha=0.1, tol=1e-10)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
GERMAN = TABLE.assign(value=TABLE["value"].map(lambda value: f"{value:,}".replace(",", "."))).to_csv(
    index=False, sep=";", decimal=",", lineterminator="\r\n"
)
HEADER, BODY = CSV.split("\n", 1)

FILES = {
    "plain": CSV.encode(),
    "tabs": TABLE.to_csv(index=False, sep="\t").encode(),
    "parquet": TABLE.set_index(TABLE["id"].astype(str).rename("key")).to_parquet(),
    "gzip": gzip.compress(CSV.encode()),
    "german": GERMAN.encode("utf-8-sig"),
    "windows": GERMAN.encode("cp1252"),
    "utf-16": GERMAN.encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-le"),
    "title": f'Exported 12:30\nclaims\n"Motor, 2024, all regions",,\n\n{CSV}'.encode(),
    "empty rows": f"{HEADER}\n\n,,,,,,,\n  \n{BODY},,\n\n".encode(),
    "row labels": TABLE.to_csv().encode(),
    "trailing delimiters": f"{HEADER}\n{BODY.replace(chr(10), ',' + chr(10))}".encode(),
    "spaces": TABLE.to_csv(index=False, sep="|", quoting=csv.QUOTE_NONNUMERIC).replace("|", ", ").encode(),
    "pasted": CSV.replace("São ", "Sa\u0303o\xa0")
    .replace("-0.", "−0.")
    .replace("claims", "Claims ")
    .encode(),
}


@pytest.mark.parametrize("form", FILES)
def test_a_file_as_people_save_it_gives_the_model_of_its_frame(command, form):
    Path("data").write_bytes(FILES[form])
    status, _, err = command(f"train data model {FLAGS}")
    assert (status, "warning" in err) == (0, form in ("windows", "row labels"))
    model = jaguar.LinearModel.load("model")
    assert model.coef_names == MODEL.coef_names
    assert_allclose(model.coef, MODEL.coef, atol=1e-5)
    assert "mean squared error" in command("predict data model out").out
    assert_allclose(np.loadtxt("out"), MODEL.predict(X, TABLE["log_years"]), rtol=1e-4)


def changed(row, column, value):
    table = TABLE.astype({column: object})
    table.loc[row, column] = value
    return table.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\n" + changed(7, "power", "unknown"), "line 11, column 'power' has 'unknown', which is not"),
        (changed(7, "power", None), "line 9, column 'power' is missing"),
        (changed(7, "power", "5,5"), "line 9, column 'power' has '5,5', which is not a number with the"),
        (changed(0, "claims", "n/a"), "line 2, column 'claims' has 'n/a'"),
        (CSV + "1,2\n", "line 62 has 2 cells, and not 8"),
        (CSV + ",Total,300,1,1,true,0,60\n", "line 62 starts with 'Total'"),
        (CSV.replace("claims", "claim"), "no column 'claims' for --target; did you mean 'claim'?"),
        (CSV.replace("value", "power"), "more than one column named 'power'"),
        (TABLE.assign(day="2024-01-31").to_csv(index=False), "'day' holds dates"),
        (TABLE.assign(tax="12 %").to_csv(index=False), "'tax' holds amounts with a unit"),
        (TABLE.assign(note="a").to_csv(index=False).replace(",a\n", ',"a\n', 1), "opens a quote"),
        (
            "id;age;log_years;claims;size\n1;2;0;1;1.234\n",
            "line 2, column 'size' has '1.234', whose mark may",
        ),
        (HEADER, "has no rows"),
    ],
    ids=range(13),
)
def test_a_doubtful_file_gets_a_message_that_names_the_cause(command, text, message):
    Path("data.csv").write_text(text, encoding="utf-8")
    status, _, err = command(f"train data.csv model {FLAGS}")
    assert (status, message in err, Path("model").exists()) == (1, True, False), err


def test_flags_settle_what_the_file_cannot(command):
    Path("data").write_bytes("город;size;y\nОмск;1.000;1\nОмск;2.000;2\nТула;3.000;3\n".encode("koi8-r"))
    flags = "--target y --loss squared-error --alpha 0 --decimal comma --encoding koi8-r"
    assert command(f"train data model {flags}").err == ""
    model = jaguar.LinearModel.load("model")
    assert model.coef_names == ["город=Омск", "город=Тула", "size"]
    assert model.coef[0, -1] == pytest.approx(1e-3, rel=0.01)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_folder_is_one_table(command, suffix):
    Path("parts").mkdir()
    for number, part in enumerate([TABLE[:25], TABLE[25:][TABLE.columns[::-1]]]):
        getattr(part, f"to_{suffix}")(f"parts/{number}.{suffix}", index=False)
    assert command(f"train parts model {FLAGS}").status == 0
    assert_allclose(jaguar.LinearModel.load("model").coef, MODEL.coef, atol=1e-5)


def test_a_model_from_python_finds_its_columns_by_name(command, monkeypatch):
    MODEL.save("model")
    text = TABLE[TABLE.columns[::-1]].astype({"age": float}).to_csv(index=False, na_rep="NA")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    status, out, err = command("predict - model --offset log_years")
    assert (status, err) == (0, "60 rows, with no labels to score\n")
    assert_allclose(np.array(out.split(), float), MODEL.predict(X, TABLE["log_years"]))
    TABLE.assign(region="Bern").to_csv("new.csv", index=False)
    _, out, err = command("predict new.csv model --offset log_years --target claims --json")
    assert "new.csv has levels that were unseen" in err
    assert "mse" in json.loads(out)
    TABLE.drop(columns="power").to_parquet("new.pq")
    assert "new.pq has no column 'power' for the model" in command("predict new.pq model").err


def test_parquet_keeps_what_pandas_declared(command):
    table = X.assign(kind=pd.Categorical(np.where(TABLE["claims"], "some", "none")))
    table.to_parquet("data")
    assert "accuracy" in command("train data model --target kind --test data").out
    model = jaguar.LinearModel.load("model")
    assert (model.coef_names, model.classes.tolist()) == (MODEL.coef_names, ["none", "some"])
    Path("rows.svm").write_text("some 1:1 5:4.5\n")
    assert command("predict rows.svm model").status == 0
    table.assign(power=table["power"].astype(str).mask(table.index == 3, "unknown")).to_parquet("data")
    assert "row 4, column 'power' has 'unknown'" in command("train data --target kind").err


def test_flags_name_columns(command):
    TABLE.assign(weight=TABLE["id"] % 3, batch=[*"abcdef"] * 10).to_csv("data.csv", index=False)
    more = "--weights weight --groups batch --cv 3 --test data.csv"
    more += " --smooth age=2 --increasing age --decreasing region"
    status, out, err = command(f"train data.csv model {FLAGS} {more} --json")
    assert (status, err.count("\n")) == (0, 1)
    assert "'region' are taken in the order São Paulo, Zürich" in err
    assert json.loads(out)["test_mse"] == json.loads(out)["train_mse"]
    options = {"offset": TABLE["log_years"], "alpha": 0.1, "tol": 1e-10, "sample_weight": TABLE["id"] % 3}
    orders = [jaguar.Monotone("age"), jaguar.Monotone("region", increasing=False)]
    expected = jaguar.fit(X, TABLE["claims"], "poisson", constraint=orders, smooth={"age": 2}, **options)
    assert_allclose(jaguar.LinearModel.load("model").coef, expected.coef, atol=1e-5)
    shown = command("inspect model").out
    assert all(
        part in shown
        for part in ("smooth age=2", "increasing age", "decreasing region", "region=Zürich", "(5 levels)")
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "name the column to predict with --target"),
        ("--drop id", "needs --target"),
        ("--target claims --drop di", "no column 'di' for --drop"),
        ("--target claims --weights wieght", "no column 'wieght' for --weights"),
        ("--target claims --smooth age=1", "--smooth names 'age', a column of numbers"),
        ("--target claims --smooth age", "not of the form age=0.5"),
        ("--target claims --cache here", "read into memory"),
    ],
)
def test_a_wrong_flag_is_named(command, flags, message):
    Path("data.csv").write_bytes(FILES["plain"])
    status, _, err = command(f"train data.csv {flags}")
    assert (status > 0, message in err) == (True, True), err


@pytest.mark.parametrize("flags", ["", "--cache rows --one-based"])
def test_smooth_takes_a_range_of_a_libsvm_file(command, flags):
    rows, y = pd.get_dummies(X["age"]).to_numpy(float), TABLE["power"].to_numpy()
    jaguar.save_libsvm("data", rows, y)
    flags += " --smooth 2-5=3 --increasing 1-2 --tol 1e-10"
    assert command(f"train data model --loss squared-error {flags}").err == ""
    expected = jaguar.fit(
        rows, y, "squared_error", smooth={range(1, 5): 3}, constraint=jaguar.Monotone([0, 1])
    )
    assert_allclose(jaguar.LinearModel.load("model").predict(rows), expected.predict(rows), atol=1e-3)


def test_labels_stay_text_in_a_spreadsheet(command):
    labels = ["=1+1", "a,@b", "-3", "plain"]
    pd.DataFrame({"kind": [*"abcd"] * 3, "label": labels * 3}).to_csv("data.csv", index=False)
    assert command("train data.csv model --target label").status == 0
    for _ in range(2):  # The second run knows the file for its own.
        assert "100.00%" in command("predict data.csv model out.csv").out
    assert list(csv.reader(Path("out.csv").read_text().splitlines()))[:4] == [
        ["'=1+1"],
        ["a,@b"],
        ["-3"],
        ["plain"],
    ]
