"""Sampling text from a model, with prompts framed as its training records were."""

import itertools
import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ..arguments import option
from ..data import templates
from ..data.options import DataOptions
from ..data.prompts import SOURCE_TEXT, Framing, Prompt
from ..data.rows import Reading
from ..notices import say

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase


@dataclass
class SamplingOptions:
    """How text is sampled from a model."""

    num_samples: int = option(1, "For each prompt.")
    max_new_tokens: int = option(128, "The most tokens in a sample, if the model has that many positions left.")
    temperature: float = option(1.0, "0 always takes the likeliest token.")
    top_p: float = option(0.95, "Sample from the likeliest tokens that together have this probability.")
    top_k: int = option(0, "Sample from this many of the likeliest tokens. 0 is no limit.")
    min_p: float = option(0.0, "Leave out tokens below this share of the likeliest one's probability.")
    repetition_penalty: float = option(1.0, "Above 1, tokens that have occurred are less likely.")
    no_repeat_ngram_size: int = option(0, "No run of this many tokens occurs twice. 0 is no limit.")
    do_sample: bool = option(True, "false is the same as a temperature of 0.")
    batch_size: int = option(16, "How many samples are drawn at once.")
    seed: int | None = option(None, "Repeats the same samples. It has no bearing on the guarantee.")

    def __post_init__(self) -> None:
        for names, holds, what in (
            (("num_samples", "max_new_tokens", "batch_size"), lambda value: value >= 1, "1 or more"),
            (("temperature", "top_k", "no_repeat_ngram_size"), lambda value: 0 <= value < math.inf, "0 or more"),
            (("repetition_penalty",), lambda value: 0 < value < math.inf, "above 0"),
            (("top_p", "min_p"), lambda value: 0 <= value <= 1, "from 0 to 1"),
            (("seed",), lambda value: value is None or 0 <= value < 2**63, "from 0 to 2^63"),
        ):
            for name in names:
                if not holds(getattr(self, name)):
                    raise ValueError(f"{name} must be {what}, not {getattr(self, name)}.")

    @property
    def is_greedy(self) -> bool:
        return not (self.do_sample and self.temperature)


class Sample(NamedTuple):
    """One text that a model wrote."""

    prompt: Prompt
    text: str
    is_cut_off: bool  # it ran out of room before the model ended it


class Sampler:
    """A model that writes texts after prompts."""

    def __init__(
        self, model: "PreTrainedModel", tokenizer: "PreTrainedTokenizerBase", framing: Framing, options: SamplingOptions
    ) -> None:
        self.model, self.tokenizer, self.framing, self.options = model, tokenizer, framing, options
        self._reading = Reading(DataOptions(), ())
        self._positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or math.inf
        own = model.generation_config.eos_token_id
        self._ends = {tokenizer.eos_token_id, *(own if isinstance(own, list) else [own])} - {None}
        self._end_text = ""
        if framing.is_chat:
            endings = templates.Endings(tokenizer, self._reading)
            self._end_text, self._ends = endings.between, self._ends.union(endings.stop_ids)

    def tokens(self, prompt: Prompt) -> list[int]:
        from .models import refuse_unknown_tokens

        ids = self.framing.tokens(prompt, self.tokenizer, self._reading)
        refuse_unknown_tokens(self.model, max(ids, default=0), prompt.where)
        if len(ids) >= self._positions:
            raise ValueError(f"{prompt.where} fills all the {self._positions} positions of the model. Shorten it.")
        return ids

    def refuse_training_prompts(self, prompts: Iterable[Prompt], cache_dir: str | None) -> bool:
        """Refuses a prompt that is found among the model's training records. False if the cache no longer has them."""
        from ..data import known_prompts

        framing = Framing.stored_in(self.tokenizer) or self.framing
        if not (corpora := known_prompts.corpora_of(framing.traces, cache_dir)):
            return False
        framed = [(prompt.where, framing.as_in_a_record(prompt, self.tokenizer)) for prompt in prompts]
        for corpus in corpora:
            index = known_prompts.first_in(corpus, [ids for _, ids in framed], self.tokenizer.eos_token_id)
            if index is not None:
                raise ValueError(
                    f"{framed[index][0]} is among the training records, and ε would not cover it or its samples. "
                    "Use prompts that come from no private data. If these are public, set --prompts_are_public."
                )
        return True

    def samples(self, prompts: Iterable[Prompt]) -> Iterator[dict[str, object]]:
        """`text` is what the model learnt to write: a whole document, or a completion without its prompt."""
        return ({"text": sample.text, "prompt": sample.prompt.content} for sample in self.draw(prompts))

    def draw(self, prompts: Iterable[Prompt]) -> Iterator[Sample]:
        import torch

        options = self.options
        torch.manual_seed(secrets.randbits(63) if options.seed is None else options.seed)
        framed = ((prompt, self.tokens(prompt)) for prompt in prompts)
        jobs = (job for job in framed for _ in range(options.num_samples))
        # Prompts share a batch only if they have the same room, so that a long one does not cut the others' samples.
        for room, alike in itertools.groupby(jobs, lambda job: self._room(job[1])):
            for batch in _batches(alike, options.batch_size):
                continuations = self._continuations([ids for _, ids in batch], room)
                for (prompt, ids), new in zip(batch, continuations, strict=True):
                    yield Sample(prompt, self._text(prompt, ids, new), len(new) == room)

    def draw_each(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Sample]]:
        """One sample for each prompt, with the prompt's index, in whichever order is fastest."""
        import torch

        from . import nucleus, refilling

        options = self.options
        ids = list(map(self.tokens, prompts))
        if options.repetition_penalty != 1 or options.no_repeat_ngram_size or not refilling.suits(self.model):
            order = sorted(range(len(ids)), key=lambda index: len(ids[index]))  # so that batches are full
            yield from zip(order, self.draw(prompts[index] for index in order), strict=True)
            return
        torch.manual_seed(secrets.randbits(63) if options.seed is None else options.seed)
        filters = nucleus.filters(options.temperature or 1, options.top_k, options.top_p, options.min_p)

        def choose(logits: torch.Tensor) -> torch.Tensor:
            return logits.argmax(-1) if options.is_greedy else nucleus.drawn(filters(None, logits))

        rooms = list(map(self._room, ids))
        for index, new in refilling.continuations(self.model, ids, rooms, self._ends, options.batch_size, choose):
            yield index, Sample(prompts[index], self._text(prompts[index], ids[index], new), len(new) == rooms[index])

    def _room(self, prompt: list[int]) -> int:
        return int(min(self.options.max_new_tokens, self._positions - len(prompt)))

    def _continuations(self, prompts: list[list[int]], room: int) -> Iterator[list[int]]:
        import torch

        from . import nucleus

        options, width = self.options, max(map(len, prompts))
        # Padding repeats a prompt's own first token: any other would be penalised as a repetition.
        ids = [[each[0]] * (width - len(each)) + each for each in prompts]
        mask = [[0] * (width - len(each)) + [1] * len(each) for each in prompts]
        if self.model.config.is_encoder_decoder:  # its encoder counts from the left, and its output holds no prompt
            ids = [each + [each[0]] * (width - len(each)) for each in prompts]
            mask, width = [row[::-1] for row in mask], 1
        drawing = {name: getattr(options, name) for name in ("temperature", "top_p", "top_k", "min_p")}
        if self.model.device.type == "cpu" and options.top_p < 1 and not options.is_greedy:
            # `generate` runs its own filters after any that it is given, so all are given, and its own turned off.
            own = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, "min_p": 0.0}
            drawing = {"logits_processor": nucleus.filters(**drawing), **own}
        output = self.model.generate(
            input_ids=torch.tensor(ids, device=self.model.device),
            attention_mask=torch.tensor(mask, device=self.model.device),
            max_new_tokens=room,
            do_sample=not options.is_greedy,
            **({} if options.is_greedy else drawing),
            repetition_penalty=options.repetition_penalty,
            no_repeat_ngram_size=options.no_repeat_ngram_size,
            eos_token_id=sorted(self._ends) or None,
            pad_token_id=min(self._ends, default=0),
            use_cache=True,
        )
        return (list(itertools.takewhile(lambda id: id not in self._ends, row)) for row in output[:, width:].tolist())

    def _text(self, prompt: Prompt, ids: list[int], new: list[int]) -> str:
        def decoded(tokens: list[int]) -> str:
            return self.tokenizer.decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)

        if self.framing.kind == "text" and isinstance(prompt.content, str):
            whole, start = decoded(ids + new), decoded(ids)  # decoded alone, a first word can lose its space
            return prompt.content + whole[len(start) :] if whole.startswith(start) else whole
        text = decoded(new)
        if isinstance(prompt.content, str) and not self.framing.is_chat and self.framing.is_tokenized_whole:
            is_space_left = (prompt.content + self.framing.separator).endswith(" ") and not decoded(ids).endswith(" ")
            return text.removeprefix(" ") if is_space_left else text  # the prompt's last space joins the first word
        return text.partition(self._end_text)[0] if self._end_text.strip() else text


def _batches(jobs: Iterator[tuple[Prompt, list[int]]], size: int) -> Iterator[list[tuple[Prompt, list[int]]]]:
    return iter(lambda: list(itertools.islice(jobs, size)), [])


def load_sampler(
    name: str, options: SamplingOptions, dtype: str, use_cpu: bool, separator: str | None, chat_template: str | None
) -> Sampler:
    """`separator` and `chat_template` replace the framing that is stored with the model."""
    import torch

    from . import models

    settings = models.ModelOptions(model_name_or_path=name, dtype=dtype)
    config, tokenizer = models.load_config(settings), models.load_tokenizer(settings, chat_template)
    framing = Framing.stored_in(tokenizer)
    task = "seq2seq" if config.is_encoder_decoder else "causal_lm"
    if task == "seq2seq":
        framing = Framing(SOURCE_TEXT, separator=separator or "") if separator is not None or not framing else framing
    elif chat_template:
        framing = Framing("chat", is_chat=True)
    elif separator is not None:
        framing = Framing("prompt and completion", separator=separator)
    elif framing is None:
        say(
            f"{name} does not say how its prompts were framed, so they are taken as the start of a text. "
            "If it learnt from prompts or chats, give --prompt_separator or --chat_template."
        )
    device = "cpu" if use_cpu else torch.accelerator.current_accelerator(check_available=True) or "cpu"
    model = models.load_model(settings, config, task_name=task)
    return Sampler(model.to(device).eval(), tokenizer, framing or Framing(), options)
