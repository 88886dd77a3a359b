import json
import shutil
from pathlib import Path
from unittest import mock

import pandas
import pytest

import hf_flashdp
from hf_flashdp.cli import main
from hf_flashdp.spending import storage
from hf_flashdp.spending.reader import spent_in
from hf_flashdp.synthetic.schema import TableSchema
from hf_flashdp.synthetic.table import Table
from hf_flashdp.synthetic.training_rows import TableRecords
from tests.helpers import launch, tiny, tiny_tokenizer, true_epsilon

RARE = "zq7rare"
FORMAT_1 = Path(__file__).parent / "format_1"
DATA = "--train_file visits.csv --text_column note --label_column ward"
JOB = f"synthesize --model_name_or_path base {DATA} --max_steps 2 --output_dir run --output_file made.csv"
JOB += " --per_device_train_batch_size 8 --max_new_tokens 2 --num_samples 40"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hf_flashdp.report.plot.write_plot", lambda *_: None)
    tiny().save_pretrained("base")
    tiny_tokenizer().save_pretrained("base")
    wards = [RARE, *["0"] * 599, *["1"] * 200]
    rows = "".join(f"p{number // 2},{'ba'[ward == '0'] * 6},{ward}\n" for number, ward in enumerate(wards))
    (tmp_path / "visits.csv").write_text("patient,note,ward\n" + rows)
    (tmp_path / "public.csv").write_text("note,ward\naaaaa,0\nbbbbb,1\n")
    return tmp_path


def stored(name):
    with open(name, encoding="utf-8") as file:
        return json.load(file)


def true_total(folder):
    charges = stored(f"{folder}/privacy.json")["stretches"]
    steps = [(each["noise_multiplier"], each["sampling_rate"], each["steps"]) for each in charges]
    return true_epsilon(steps, 1e-5 - sum(each["threshold_delta"] for each in charges), 1e-3)


def test_one_epsilon_covers_counts_and_training_and_a_rare_label_stays_in(folder, capfd):
    assert main(f"{JOB} --target_epsilon 2 --validation_file public.csv --count_copies".split()) == 0
    table, statement, said = pandas.read_csv("made.csv"), stored("made.csv.privacy.json"), capfd.readouterr()
    assert list(table) == ["note", "ward"] and len(table) == 40 and 6 <= table.ward.sum() <= 14
    counts, training = stored("run/privacy.json")["stretches"]
    assert counts["is_label_count"] and counts["threshold_delta"] > 0 and training["sampling_rate"] == 8 / 800
    assert 1.94 < true_total("run") <= statement["total_epsilon"] <= 2 and statement["total_delta"] == 1e-5
    assert "OUTSIDE THE GUARANTEE" in said.err and "Length:" in said.out and RARE not in said.out + said.err
    for path in filter(Path.is_file, (*(folder / "run").rglob("*"), *folder.glob("made.*"))):
        assert RARE.encode() not in path.read_bytes() and b"OUTSIDE" not in path.read_bytes()

    assert main(["export", "run", "given"]) == 0
    more = hf_flashdp.synthesize(model_name_or_path=folder / "given", num_samples=8, max_new_tokens=2)
    assert {row["ward"] for row in more.rows} == {0, 1}
    assert more.statement["total_epsilon"] == statement["total_epsilon"]
    tiny().save_pretrained("other")
    tiny_tokenizer().save_pretrained("other")
    shutil.copy("run/synthesis.json", "other")
    with pytest.raises(ValueError, match="not those of its weights"):
        hf_flashdp.synthesize(model_name_or_path="other")


def test_a_row_with_another_label_stays_in_n_with_nothing_to_predict():
    tokenizer = tiny_tokenizer()
    table = Table(["ab", "cd", ""], {"w": ["0.0", RARE, "0"]}, [0, 1, 2])
    records = TableRecords(table, TableSchema.of_labels("t", "w", {"0": "x"}).prompt, tokenizer, 16, None, "a row")
    assert len(records) == 3 and tokenizer.decode(records[0]["input_ids"]) == "w: x\nt: ab[EOS]"
    assert tokenizer.decode(records[0]["labels"][8:]) == "ab[EOS]" and set(records[0]["labels"][:8].tolist()) == {-100}
    assert set(records[1]["labels"].tolist()) == set(records[2]["labels"].tolist()) == {-100}


@pytest.mark.slow
def test_units_and_evaluation_under_a_cap():
    units = "--privacy_unit_column patient --max_records_per_unit 2"
    assert main(f"{JOB} --max_total_epsilon 3 {units} --validation_file public.csv --eval_strategy epoch".split()) == 0
    report = stored("run/privacy.json")
    assert report["dataset_size"] == 400 and 2.9 < true_total("run") <= report["total_epsilon"] <= 3


def label_counts_in(folder):
    return sum(charge.is_label_count for charge in spent_in(folder))


def test_a_resumed_run_pays_for_its_counts_once_and_keeps_to_its_target(capsys):
    class Killed(Exception):
        pass

    job, write = f"{JOB} --target_epsilon 2 --max_steps 4 --save_steps 1".split(), storage.write_statement

    def write_until_the_third(folder, statement):
        if statement.figures.steps == 3:
            raise Killed
        write(folder, statement)

    with mock.patch.object(storage, "write_statement", write_until_the_third), pytest.raises(Killed):
        main(job)
    resume = [*job, "--resume_from_checkpoint", "true"]
    assert main([*resume, "--max_steps", "40"]) == 2 and "Restore the budget" in capsys.readouterr().err
    assert main(resume) == 0
    report = stored("run/privacy.json")
    assert (report["steps"], label_counts_in("run")) == (4, 1)
    assert true_total("run") <= report["total_epsilon"] <= 2


def test_counts_that_show_no_label_stay_on_the_ledger(capsys):
    assert main(f"{JOB} --noise_multiplier 1 --label_column patient".split()) == 2
    assert "--labels" in capsys.readouterr().err and label_counts_in("run") == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "No budget is set"),
        ("--target_epsilon 2 --labels 0=a 1=a", "repeated"),
        ("--target_epsilon 2 --output_file visits.csv", "would replace"),
        ("--target_epsilon 2 --private_eval_epsilon 1", "does not take"),
        ("--target_epsilon 2 --output_file visits.csv/made.csv", "cannot be written"),
        ("--target_epsilon 2 --output_file run", "output_file is output_dir"),
        ("--target_epsilon 2 --block_size 4", "block_size"),
        ("--target_epsilon 2 --max_total_epsilon 1", "above max_total_epsilon"),
    ],
)
def test_bad_input_is_refused_before_anything_is_spent(folder, capsys, flags, words):
    assert main(f"{JOB} {flags}".split()) == 2 and words in capsys.readouterr().err
    assert not (folder / "run/privacy_ledger.json").exists()


@pytest.mark.slow
def test_the_label_steers_the_text():
    keys = {"train_file": "visits.csv", "text_column": "note", "label_column": "ward", "labels": {0: "x", 1: "y"}}
    keys |= {"noise_multiplier": 0.0, "insecure_seed": 0, "lora_r": 0, "learning_rate": 1e-2, "max_steps": 80}
    with pytest.warns(UserWarning):
        made = hf_flashdp.synthesize(
            model_name_or_path="base", output_dir="run", num_samples=20, temperature=0, max_new_tokens=8, **keys
        )
    assert {(row["note"], row["ward"]) for row in made.rows} == {("aaaaaa", 0), ("bbbbbb", 1)}
    assert made.statement["insecure_seed"] and (made.empty, made.cut_off) == (0, 0)


@pytest.mark.slow
def test_two_processes_count_once_and_write_one_table():
    launch("-m", "hf_flashdp", *f"{JOB} --target_epsilon 2".split())
    assert len(pandas.read_csv("made.csv")) == 40 and label_counts_in("run") == 1
    assert stored("run/privacy.json")["expected_batch_size"] == 16
    assert 1.94 < true_total("run") <= stored("made.csv.privacy.json")["total_epsilon"] <= 2


def test_labels_that_no_row_has_stop_the_job_before_it_trains(capsys):
    assert main(f"{JOB} --target_epsilon 8 --labels good bad --insecure_seed 0".split()) == 2
    assert "Hardly any row" in capsys.readouterr().err and not Path("run/privacy.json").exists()


def test_training_rows_pass_neither_for_validation_rows_nor_for_prompts(capsys):
    shutil.copy("visits.csv", "copy.csv")
    job = f"{JOB} --noise_multiplier 1 --labels 0 1 --validation_file copy.csv".split()
    assert main(job) == 2 and "eval_data_is_public" in capsys.readouterr().err and not Path("run").exists()
    assert main([*job, "--eval_data_is_public"]) == 0
    assert "validation rows are taken to be public" in stored("made.csv.privacy.json")["statement"]
    again = "synthesize --model_name_or_path run --train_file visits.csv --validation_file copy.csv --count_copies"
    assert main(f"{again} --output_file more.csv".split()) == 2 and "shares over a tenth" in capsys.readouterr().err

    generate = "generate run --prompts_file public.csv --prompt_column note --max_new_tokens 1"
    assert main(generate.split()) == 2 and "--prompts_are_public" in capsys.readouterr().err
    assert main(f"{generate} --prompts_are_public".split()) == 0


def test_columns_and_a_text_share_one_epsilon(folder, capsys):
    job = JOB.replace("--label_column ward", "--columns ward patient")
    assert main(f"{job} --target_epsilon 4".split()) == 0
    statement, said = stored("made.csv.privacy.json"), capsys.readouterr()
    assert list(pandas.read_csv("made.csv")) == ["note", "ward"] and list(statement["left_out"]) == ["patient"]
    assert 3.9 < true_total("run") <= statement["total_epsilon"] <= 4 and "prompt" not in statement["unit"]
    assert max(statement["columns_epsilon"], statement["other_epsilon"]) < statement["total_epsilon"]
    assert "Budget:" in said.out and "no noise_multiplier" not in said.err and RARE not in said.out + said.err

    more = hf_flashdp.synthesize(model_name_or_path="run", labels={"ward": [1]}, num_samples=3, max_new_tokens=2)
    assert [row["ward"] for row in more.rows] == [1] * 3
    assert more.statement["total_epsilon"] == statement["total_epsilon"]


def test_a_model_of_format_1_still_samples():
    keys = {"model_name_or_path": FORMAT_1, "max_new_tokens": 2}
    made = hf_flashdp.synthesize(num_samples=767, max_new_tokens=1, batch_size=256, model_name_or_path=FORMAT_1)
    assert list(made.rows[0]) == ["note", "ward"] and sum(row["ward"] for row in made.rows) == 175
    assert made.statement["total_epsilon"] == pytest.approx(stored(FORMAT_1 / "privacy.json")["total_epsilon"])
    assert TableSchema.read(FORMAT_1).prompt({"ward": "1"}) == stored(FORMAT_1 / "synthesis.json")["prompts"]["1"]
    assert [row["ward"] for row in hf_flashdp.synthesize(labels=["1=y"], num_samples=2, **keys).rows] == [1, 1]
    with pytest.raises(ValueError, match="did not learn"):
        hf_flashdp.synthesize(labels=["1=z"], **keys)


@pytest.mark.slow
def test_a_run_of_format_1_has_a_total_with_a_new_one():
    assert main([*f"{JOB} --target_epsilon 2 --block_size 32 --earlier_runs".split(), str(FORMAT_1)]) == 0
    assert 2 < true_total("run") <= stored("made.csv.privacy.json")["total_epsilon"] < 4
