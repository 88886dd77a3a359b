import pytest

from hf_flashdp.data.prompts import Framing
from hf_flashdp.recipes.generation import Sampler, SamplingOptions
from hf_flashdp.synthetic import copies, drawing, quality
from hf_flashdp.synthetic.options import SynthesisOptions
from hf_flashdp.synthetic.schema import TableSchema
from hf_flashdp.synthetic.table import Table
from tests.helpers import tiny, tiny_tokenizer


@pytest.mark.parametrize("labels", [["0=bad", "1 = good"], ["0=bad,1=good"], "0=bad,1=good", {0: "bad", 1: "good"}])
def test_meanings_can_be_written_in_several_ways(labels):
    assert SynthesisOptions(labels=labels).categories("y", ["y"]) == {"y": {"0": "bad", "1": "good"}}


@pytest.mark.parametrize("labels", [["a=<=5", "a=>=6=high", "b=x"], {"a": ["<=5", ">=6=high"], "b": "x"}])
def test_labels_may_name_their_columns_and_hold_signs(labels):
    assert SynthesisOptions(labels=labels).categories(None, "ab") == {
        "a": {"<=5": "<=5", ">=6": "high"},
        "b": {"x": "x"},
    }


def test_each_label_gets_its_share_of_the_rows_to_within_one():
    schema = TableSchema.of_labels("text", "label", dict.fromkeys("abc", ""), [47, 37, 16])
    for seed in range(20):
        labels = schema.draw(10, {}, seed)["label"]
        assert list(map(labels.count, "abc")) == pytest.approx([4.7, 3.7, 1.6], abs=0.99) and len(labels) == 10


def test_empty_and_cut_off_samples_are_drawn_again_and_then_kept(monkeypatch):
    tokenizer = tiny_tokenizer()
    answers = iter(["ok", "", "xxxx", "", "xxxx", "so", "yyyy"])
    monkeypatch.setattr(
        Sampler, "_continuations", lambda _, prompts, room: [tokenizer(next(answers))["input_ids"] for _ in prompts]
    )
    sampler = Sampler(
        tiny(), tokenizer, Framing("prompt and completion"), SamplingOptions(max_new_tokens=4, repetition_penalty=2)
    )
    samples = drawing.draw(sampler, ["a", "b", "c"])
    found = [(sample.prompt.content, sample.text, sample.is_cut_off) for sample in samples]
    assert found == [("a", "ok", False), ("b", "so", False), ("c", "yyyy", True)]


def test_quality_is_measured_on_the_validation_rows_with_known_labels():
    real = Table(["Good film", "bad film", "good play", "bad play", "odd one"], {"y": ["+", "-", "+", "+", "?"]}, [])
    schema = TableSchema.of_labels("text", "y", {"+": "+", "-": "-"})
    measured = quality.measure(Table(["good", "bad"] * 5, {"y": ["+", "-"] * 5}, []), real, schema)
    assert measured.one_way_distance == pytest.approx(0.3) and measured.two_way_distance is None
    assert (measured.accuracy, measured.majority_accuracy, measured.word_overlap) == (0.75, 0.75, pytest.approx(0.4))
    assert measured.lengths == [1, 1, 1] and measured.validation_lengths == [2, 2, 2] and "75.0%" in str(measured)
    assert quality.measure(Table([""], {"y": ["+"]}, []), real, schema).accuracy is None


def test_a_copy_is_eight_words_of_one_row():
    samples = ["So, A b c d e f g h!", "a b c d e f g", "e f g h i j k l"]
    assert copies.count(samples, ["a b c d e f g h", "i j k l"]) == 1
