"""Tables without a text."""

import datetime
import decimal
import json
import re
import shutil
from pathlib import Path

import datasets
import numpy as np
import pandas
import pyarrow as pa
import pytest
from pyarrow import parquet

import hf_flashdp
from hf_flashdp.cli import main
from hf_flashdp.synthetic import mixture, options, values
from tests.helpers import true_epsilon

pytestmark = pytest.mark.filterwarnings("ignore:insecure_seed")
FORMAT_2 = Path(__file__).parent / "format_2"
RARE = "zq7rare"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mixture, "_STEPS", 100)
    return tmp_path


def visits(count=3000, seed=0):
    draw = np.random.default_rng(seed)
    ward = draw.choice(["north", "south", "east"], count)
    return pandas.DataFrame(
        {
            "id": [f"p{number}" for number in range(count)],
            "ward": ward,
            "age": np.where(ward == "north", draw.integers(60, 91, count), draw.integers(18, 51, count)),
            "cost": np.where(draw.random(count) < 0.2, np.nan, draw.uniform(100, 900, count).round(2)),
            "claim": np.where(draw.random(count) < 0.8, 0, draw.integers(-4000, -1000, count)),
            "smoker": draw.random(count) < 0.3,
            "seen": (np.datetime64("2024-01-01") + draw.integers(0, 366, count)).astype(object),
        }
    )


def synthesized(table, **keys):
    usual = {"target_epsilon": 4, "insecure_seed": 0, "seed": 0, "output_dir": "run", "num_samples": 2000}
    return hf_flashdp.synthesize(train_file=table, **usual | keys)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_columns_keep_their_order_types_spikes_gaps_and_ties_and_one_rows_values_stay_in(folder, capfd, kind):
    real = visits()
    real.loc[7, ["ward", "cost"]] = RARE, 98765432.125
    getattr(real, f"to_{kind}")(f"visits.{kind}", index=False)
    statement = synthesized(f"visits.{kind}", columns=list(real)[::-1], output_file=f"made.{kind}").statement
    real, made = (getattr(pandas, f"read_{kind}")(f"{name}.{kind}") for name in ("visits", "made"))

    assert made.dtypes.to_dict() == real.dtypes.drop("id").to_dict() and list(made) == list(real)[1:]
    assert set(made.ward) == {"north", "south", "east"} and list(statement["left_out"]) == ["id"]
    assert made.groupby("ward").age.mean().tolist() == pytest.approx([34, 75, 34], abs=5)
    shares = [made.cost.isna().mean(), (made.claim == 0).mean(), made.smoker.mean()]
    assert shares == pytest.approx([0.2, 0.8, 0.3], abs=0.04)
    assert made.cost.max() < 1024 and made.cost.round(2).equals(made.cost) and made.cost.nunique() > 1000
    assert made.claim.between(-4096, 0).all() and (pandas.to_datetime(made.seen).dt.year == 2024).mean() > 0.9

    (charge,) = json.loads(Path("run/privacy.json").read_text())["stretches"]
    true = true_epsilon([(charge["noise_multiplier"], 1.0, 1)], 1e-5 - charge["threshold_delta"], 1e-3)
    assert 3.97 < statement["total_epsilon"] <= 4 and statement["total_epsilon"] == pytest.approx(true, rel=1e-3)
    shown = "".join([*capfd.readouterr(), *(path.read_text() for path in folder.rglob("*.json"))])
    assert RARE not in shown and "98765432" not in shown and "p7" not in shown


def test_parquet_keeps_each_storage_type():
    noon = datetime.datetime(2024, 5, 1, 12, tzinfo=datetime.UTC)
    table = pa.table(
        {
            "small": pa.array([1, 127, None], pa.int8()),
            "single": pa.array([0.1, 2.5, 36.6], pa.float32()),
            "whole": pa.array([1.0, 2.0, 3.0]),
            "price": pa.array(map(decimal.Decimal, ["9.99", "0.10", "5.00"]), pa.decimal128(5, 2)),
            "zip": pa.array(["02134", "10001", None]),
            "digits": pa.array(["1", "2", "3"]),
            "flag": pa.array([True, False, None]),
            "at": pa.array([noon, noon + datetime.timedelta(hours=1), None], pa.timestamp("us", "Europe/Oslo")),
        }
    )
    parquet.write_table(pa.concat_tables([table] * 600), "all.parquet")
    synthesized("all.parquet", columns=table.column_names, output_file="made.parquet", target_epsilon=8)
    made = parquet.read_table("made.parquet")
    assert made.schema == table.schema
    assert all(set(made[name].to_pylist()) == set(table[name].to_pylist()) for name in table.column_names)


@pytest.mark.parametrize("hold", [lambda frame: frame, datasets.Dataset.from_pandas], ids=["DataFrame", "Dataset"])
def test_given_categories_and_ranges_hold_for_a_table_in_memory(hold):
    keys = {"labels": {"ward": ["north", "west"], "smoker": ["true", "false"]}, "ranges": {"age": (30, 70)}}
    made = pandas.DataFrame(synthesized(hold(visits()), columns=["ward", "age", "smoker"], **keys).rows)
    assert set(made.ward) <= {"north", "west"} and made.age.between(30, 70).all() and made.smoker.dtype == bool
    assert (made.age > 55).mean() > 0.9 and made.smoker.mean() == pytest.approx(0.3, abs=0.06)


def test_no_row_decides_the_type_or_the_order_of_json_columns():
    rows = [{"b": "unknown", "secret": 1, "a": 0.125}, *({"a": n % 50, "b": n % 3} for n in range(1500)), {"a": 3}]
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    made = synthesized("rows.jsonl", columns=["a", "b"])
    assert {(name, type(value)) for row in made.rows for name, value in row.items()} == {("a", int), ("b", int)}
    assert list(made.rows[0]) == ["a", "b"] and made.statement["left_out"] == {}


def test_of_too_many_categories_the_commonest_are_kept(monkeypatch):
    monkeypatch.setattr(options, "MOST_CATEGORIES", 2)
    made = synthesized(pandas.DataFrame({"x": list("abbbccccdd") * 300, "y": "z"}), columns=["x", "y"])
    assert {row["x"] for row in made.rows} == {"b", "c"} and "About 30%" in made.statement["columns"]["x"]


def test_a_finished_table_gives_more_rows_with_given_values_at_no_cost(capsys):
    shutil.copytree(FORMAT_2, "run")
    stated = json.loads(Path("run/privacy.json").read_text())["total_epsilon"]
    north = hf_flashdp.synthesize(model_name_or_path="run", labels=["ward=north"], num_samples=200)
    assert {row["ward"] for row in north.rows} == {"north"} and np.mean([row["age"] for row in north.rows]) > 65
    young = hf_flashdp.synthesize(model_name_or_path="run", labels={"age": [25]}, num_samples=200)
    assert {row["age"] for row in young.rows} == {25} and sum(row["ward"] == "north" for row in young.rows) < 30
    assert north.statement["total_epsilon"] == pytest.approx(stated) and main(["report", "run"]) == 0
    assert north.statement["given_values"] == {"ward": ["north"]}
    for label, advice in (("ward=west", "one of .*'north'"), ("age=500", r"a single value from \d+ to \d+,")):
        with pytest.raises(ValueError, match=f"did not learn.*{advice}"):
            hf_flashdp.synthesize(model_name_or_path="run", labels=[label])
    assert main(["export", "run", "out"]) == 2 and "needs no export" in capsys.readouterr().err

    path = Path("run/synthesis.json")
    path.write_text(path.read_text().replace("north", "upper"))
    assert main(["synthesize", "--model_name_or_path", "run", "--output_file", "more.csv"]) == 2
    assert "is not the one that" in capsys.readouterr().err
    path.write_text('{"format_version": 3}')
    with pytest.raises(ValueError, match="newer"):
        hf_flashdp.synthesize(model_name_or_path="run")


def test_a_repeated_flag_and_a_format_that_is_not_written_get_notices(capsys):
    flags = ["--labels", "age=25", "--labels", "ward=north", "--output_file", "made.xlsx"]
    assert main(["synthesize", "--model_name_or_path", str(FORMAT_2), *flags]) == 0
    told = capsys.readouterr().err
    assert "only the last --labels counts" in told and "made.xlsx is written as plain JSON Lines" in told
    assert set(pandas.read_json("made.xlsx", lines=True).ward) == {"north"}


def test_a_row_that_lacks_only_the_chosen_values_counts_as_missing(capsys):
    visits().to_csv("visits.csv", index=False)
    made = pandas.DataFrame(synthesized("visits.csv", columns=["cost"]).rows)
    assert made.cost.isna().mean() == pytest.approx(0.2, abs=0.04)
    assert re.search(r"about (19|20|21)% missing", capsys.readouterr().err)


@pytest.mark.parametrize(("padded", "is_code"), [(150, True), (1, False)])
def test_leading_zeros_make_a_column_of_codes_once_they_show_through_the_noise(padded, is_code):
    codes = ["02134"] * padded + ["10001", "94110"] * 1400
    pandas.DataFrame({"zip": codes}).to_csv("codes.csv", index=False)
    made = {row["zip"] for row in synthesized("codes.csv", columns=["zip"]).rows}
    assert made == ({"02134", "10001", "94110"} if is_code else {10001, 94110})


def test_a_column_that_would_be_all_blank_is_left_out():
    real = visits()
    real["room"] = real.id.where(real.smoker)
    real["local"] = [day.strftime("%m/%d/%Y") for day in real.seen]
    ranges = ["seen=2024:2025", "local=2024-01-01:2024-12-31", "age=0:110"]
    made = synthesized(real, columns=["age", "room", "seen", "local"], ranges=ranges)
    assert list(made.rows[0]) == ["age"]
    assert all("fits its range" in made.statement["left_out"][name] for name in ("room", "seen", "local"))


def test_a_cap_counts_the_folders_earlier_table_which_is_kept():
    table, keys = visits(500), {"columns": ["ward"], "max_total_epsilon": 3}
    synthesized(table, target_epsilon=2, **keys)
    with pytest.raises(ValueError, match="above max_total_epsilon"):
        synthesized(table, target_epsilon=2.5, **keys)
    total = synthesized(table, target_epsilon=None, **keys).statement["total_epsilon"]
    charges = json.loads(Path("run/privacy.json").read_text())["stretches"]
    true = true_epsilon([(each["noise_multiplier"], 1.0, 1) for each in charges], 1e-5 - 2e-8, 1e-3)
    assert len(charges) == 2 and 2.97 < total <= 3 and total == pytest.approx(true, rel=1e-3)
    assert Path("run/_previous-1/synthesis.json").is_file()


def test_a_tail_that_is_too_thin_to_be_drawn_is_named_from_the_public_rows(capsys):
    public = visits(1000, seed=1).assign(age=[500] * 50 + [40] * 950)
    synthesized(visits(), columns=["age", "ward"], validation_file=public)
    (notice,) = [line for line in capsys.readouterr().err.splitlines() if "beyond the range" in line]
    assert "5.0% of the validation rows have a 'age'" in notice


def test_distances_and_the_picture_compare_with_public_rows_and_never_with_training_rows():
    real, public = visits(), visits(1000, seed=1)
    quality = synthesized(real, columns=["ward", "smoker"], validation_file=public, output_file="made.csv").quality
    made = pandas.read_csv("made.csv")

    def distance(*names):
        ours, theirs = (table.value_counts(list(names), normalize=True) for table in (made, public))
        return (ours - theirs).abs().sum() / 2

    assert quality.one_way_distance == pytest.approx((distance("ward") + distance("smoker")) / 2)
    assert quality.two_way_distance == pytest.approx(distance("ward", "smoker")) and "Two-way" in str(quality)
    assert Path("made.csv.columns.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="shares over a tenth"):
        synthesized(real, columns=["age", "cost", "seen"], validation_file=real.sample(300).drop(columns="id"))
    with pytest.raises(ValueError, match="shares over a tenth"):  # in these columns alone, all rows are equal by chance
        synthesized(real, columns=["ward", "smoker"], validation_file=real.sample(300))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"columns": [f"c{number}" for number in range(65)]}, "the limit is 64"),
        ({"labels": {"ward": range(201)}}, "over 200 values"),
        ({"columns": ["ward", "Ward"]}, "repeated column"),
        ({"privacy_unit_column": "ward", "max_records_per_unit": 1}, "privacy unit's"),
        ({"ranges": ["age=9:1"]}, "in order"),
        ({"ranges": ["age=0:2024-01-01"]}, "in order"),
        ({"ranges": ["cost=0:9"]}, "Name it in columns"),
        ({"columns": ["wart"]}, "no column 'wart'.*with --columns"),
        ({"labels": ["north"]}, "COLUMN=VALUE"),
        ({"labels": ["ward=north", "aeg=3"]}, r"\['aeg'\] are no columns.*\['ward', 'age'\]"),
        ({"label_column": ["ward", "age"]}, "takes one column"),
        ({"validation_file": [1]}, "validation_file is a list"),
    ],
)
def test_bad_input_is_refused_before_anything_is_spent(keys, words):
    with pytest.raises(ValueError, match=words):
        synthesized(visits(20), **{"columns": ["ward", "age"]} | keys)
    assert not Path("run/privacy_ledger.json").exists()


@pytest.mark.parametrize(
    ("texts", "kind"),
    [
        ("1 -5", "int64"),
        ("1.0 2.5", "double"),
        ("true FALSE", "bool"),
        ("2024-02-29", "date32"),
        ("007 8", "string"),
        ("250.0 250.00", "string"),
        ("12345678901234567890", "string"),
        ("2023-02-29", "string"),
    ],
)
def test_categories_get_a_type_that_loses_none_of_them(texts, kind):
    assert values.type_for(texts.split(), None) == kind
