"""Which tokens of a chat are trained on, under the templates of real models."""

import importlib.util
import itertools
import re
from pathlib import Path

import pytest
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from hf_flashdp.data import turns
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.rows import Reading
from hf_flashdp.data.templates import Chat, Endings

FOLDER = Path(importlib.util.find_spec("trl").origin).parent / "chat_templates"
CHAT = [{"role": role, "content": f"{role[0].upper()}{n}"} for n in (1, 2) for role in ("user", "assistant")]
CALL = {"type": "function", "function": {"name": "find", "arguments": {"a": 1}}}


def tokenizer_for(name):
    """A token for each of the template's tags, and one for each other byte."""
    if not FOLDER.is_dir():
        pytest.skip("this release of TRL ships no templates to test with")
    template = (FOLDER / f"{name}.jinja").read_text(encoding="utf-8")
    bytes_ = {byte: index for index, byte in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}
    backend = Tokenizer(models.BPE(bytes_, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>")
    tokenizer.add_tokens(sorted(set(re.findall(r"""<[^<>\s'"{}]{1,40}>|\[/?[A-Z_]+\]""", template))))
    tokenizer.chat_template = template
    return tokenizer


def labelled(tokenizer, messages, first_trained=0):
    reading = Reading(DataOptions(), ())
    chat = Chat(messages, None, "The chat", tokenizer, reading)
    ids, is_trained = turns.labelled(chat, first_trained, Endings(tokenizer, reading))
    return ids, is_trained.tolist()


def trained_texts(tokenizer, *args):
    runs = itertools.groupby(zip(*labelled(tokenizer, *args), strict=True), key=lambda pair: pair[1])
    return [tokenizer.decode([token for token, _ in run]) for is_trained, run in runs if is_trained]


def writes_a_plain_chat(tokenizer):
    """Some templates of models that see take a message only as a list of parts."""
    try:
        return "U1" in tokenizer.apply_chat_template(CHAT, tokenize=False)
    except Exception:
        return False


def check_against_transformers(tokenizer):
    ids, is_trained = labelled(tokenizer, CHAT)
    has_marks = bool(re.search(r"\{%-?\s*generation", tokenizer.chat_template))
    theirs = tokenizer.apply_chat_template(CHAT, return_assistant_tokens_mask=has_marks)
    assert ids == theirs["input_ids"]
    if has_marks:
        assert is_trained == [bool(each) for each in theirs["assistant_masks"]]
        return
    # A turn begins where the text parts from the prompt for it, and holds the answer and the tag that closes it.
    starts = [at for at in range(1, len(ids)) if is_trained[at] and not is_trained[at - 1]]
    for index, start, text in zip((1, 3), starts, trained_texts(tokenizer, CHAT), strict=True):
        prompt = tokenizer.apply_chat_template(CHAT[:index], add_generation_prompt=True)["input_ids"]
        assert ids[:start] == prompt[:start] and ids[: start + 1] != prompt[: start + 1]
        answer = re.search(rf"{CHAT[index]['content']}\s*(<[^>]+>|$)", tokenizer.decode(ids))[0]
        assert answer in text and not re.search(r"U\d|user\n|user<\|end|\[INST\]", text)


@pytest.mark.parametrize("name", ["qwen3", "qwen3_training", "phi3", "gptoss", "deepseek_r1_distill", "llama3"])
def test_the_assistants_turns_are_those_that_transformers_gives(name):
    check_against_transformers(tokenizer_for(name))


@pytest.mark.slow
def test_every_template_of_trl_that_writes_a_plain_chat_is_labelled(subtests):
    count = 0
    for path in sorted(FOLDER.glob("*.jinja")):
        with subtests.test(path.stem):
            if writes_a_plain_chat(tokenizer := tokenizer_for(path.stem)):
                check_against_transformers(tokenizer)
                count += 1
            else:
                with pytest.raises(ValueError, match="chat template"):
                    labelled(tokenizer, CHAT)
    assert count >= 194  # of the 202 in TRL 1.20


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("qwen3", ["A1<|im_end|>\n", "<think>\nwhy\n</think>\n\nA2<|im_end|>\n"]),
        ("deepseek_r1_distill", ["A1<｜end▁of▁sentence｜>", "A2<｜end▁of▁sentence｜>"]),  # noqa: RUF001
    ],
)
def test_reasoning_is_trained_on_where_the_template_keeps_it(name, expected):
    thinking = [m | {"content": f"<think>why</think>{m['content']}"} if m["role"] == "assistant" else m for m in CHAT]
    assert trained_texts(tokenizer_for(name), thinking) == expected


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("qwen3", '<tool_call>\n{"name": "find", "arguments": {"a": 1}}\n</tool_call><|im_end|>\n'),
        ("olmo3_instruct", "<function_calls>find(a=1)</function_calls><|im_end|>"),
    ],
)
def test_a_tool_call_is_trained_on_and_the_tools_answer_is_not(name, call):
    messages = [CHAT[0], {"role": "assistant", "content": "", "tool_calls": [CALL]}, {"role": "tool", "content": "T1"}]
    first, *others = trained_texts(tokenizer_for(name), [*messages, *CHAT[1:]])
    assert first == call and len(others) == 2 and "T1" not in "".join(others)


@pytest.mark.parametrize("name", ["qwen2", "qwen2_training"])
def test_a_prompts_turns_and_those_of_weight_zero_are_context(name):
    tokenizer, unweighted = tokenizer_for(name), [*CHAT[:3], CHAT[3] | {"weight": 0}]
    assert trained_texts(tokenizer, CHAT, 3) == ["A2<|im_end|>\n"]
    assert trained_texts(tokenizer, unweighted) == ["A1<|im_end|>\n"]


@pytest.mark.parametrize("name", ["qwen3", "qwen3_training"])
def test_the_work_is_linear_in_the_turns(monkeypatch, name):
    tokenizer, rendered = tokenizer_for(name), []
    render = tokenizer.apply_chat_template

    def counted(messages, *args, **kwargs):
        rendered.append(len(messages))
        return render(messages, *args, **kwargs)

    monkeypatch.setattr(tokenizer, "apply_chat_template", counted)
    assert len(trained_texts(tokenizer, CHAT * 50)) == 100 and sum(rendered) < 5 * 200


@pytest.mark.parametrize(
    ("name", "stops"),
    [("phi3", ["<|end|>"]), ("gemma3", ["<end_of_turn>"]), ("gptoss", ["<|return|>"]), ("glm4moe", ["<|user|>"])],
)
def test_an_answer_stops_at_the_end_of_its_turn_and_not_of_its_reasoning(name, stops):
    assert Endings(tokenizer_for(name), Reading(DataOptions(), ())).stop_tokens == stops
