"""Drawing a text for each row of the made-up table."""

import dataclasses
import random
from collections.abc import Sequence

from tqdm import tqdm

from ..data.prompts import Prompt
from ..recipes.generation import Sample, Sampler

ATTEMPTS = 3


def draw(sampler: Sampler, prompts: Sequence[str]) -> list[Sample]:
    """One sample for each prompt. An empty or cut-off one is drawn again, and the last attempt is kept.

    Only the sample itself decides that, and never the training data.
    """
    options, seeds = sampler.options, random.Random(sampler.options.seed)
    samples: dict[int, Sample] = {}
    pending = list(range(len(prompts)))
    for attempt in range(1 if options.is_greedy else ATTEMPTS):
        once = dataclasses.replace(options, num_samples=1, seed=seeds.getrandbits(63))
        drawn = Sampler(sampler.model, sampler.tokenizer, sampler.framing, once).draw_each(
            [Prompt("A row's prompt", prompts[index]) for index in pending]
        )
        shown = tqdm(drawn, "Drawing again" if attempt else "Drawing", len(pending), unit=" samples")
        samples.update((pending[place], sample) for place, sample in shown)
        if not (pending := [index for index in pending if samples[index].is_cut_off or is_empty(samples[index])]):
            break
    return [samples[index] for index in range(len(prompts))]


def is_empty(sample: Sample) -> bool:
    return not sample.text.strip()
