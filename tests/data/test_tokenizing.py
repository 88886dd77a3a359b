"""A record has the tokens of its whole text, and a prompt those that it had in training."""

import pytest
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from hf_flashdp.data import corpus, known_prompts, tokenizing
from hf_flashdp.data.documents import Documents
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.prompts import Framing, Prompt
from hf_flashdp.data.rows import Reading
from hf_flashdp.data.sources import Source
from tests.data.reading import lines, write


def sentencepiece():
    """It puts a space before whatever text it is given."""
    pieces = ["<unk>", "</s>", "▁", "\n", ":", "a", "▁a", "▁Mood", "calm", "▁calm", "▁today"]
    backend = Tokenizer(models.Unigram([(piece, -1.0) for piece in pieces], 0))
    backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")


@pytest.mark.parametrize(
    ("separator", "prompt", "completion"),
    [("\n", ["▁Mood", "\n"], ["calm", "▁today", "</s>"]), (": ", ["▁Mood", ":"], ["▁calm", "▁today", "</s>"])],
)
def test_a_completion_gains_no_space_and_its_prompt_is_the_same_when_sampling(tmp_path, separator, prompt, completion):
    path = write(tmp_path / "a.jsonl", lines([{"prompt": "Mood", "completion": "calm today"}]))
    tokenizer, options = sentencepiece(), DataOptions(prompt_separator=separator)
    ((tokens, _),) = tokenizing.records(Documents(Source(str(path)), options, None), tokenizer, 16)
    is_context = tokens >= tokenizing.UNLABELLED
    assert tokenizer.convert_ids_to_tokens(tokens[is_context] & ~tokenizing.UNLABELLED) == prompt
    assert tokenizer.convert_ids_to_tokens(tokens[~is_context]) == completion
    framing = Framing("prompt and completion", separator=separator, is_tokenized_whole=True)
    assert (
        tokenizer.convert_ids_to_tokens(framing.tokens(Prompt("", "Mood"), tokenizer, Reading(options, ()))) == prompt
    )


def test_a_prompt_is_found_in_the_cache_where_its_last_token_merged_with_the_completion(tmp_path):
    path = write(tmp_path / "a.jsonl", lines([{"prompt": "Mood: to", "completion": "day"}]))
    backend = Tokenizer(models.WordLevel({"?": 0, "Mood:": 1, "to": 2, "today": 3}, "?"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend)
    prepared = corpus.prepare(Source(str(path)), DataOptions(cache_dir=str(tmp_path)), tokenizer, 16, None, None)
    assert known_prompts.first_in(prepared, tokenizer(["to today", "Mood: to"])["input_ids"], None) == 1
