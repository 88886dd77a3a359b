import peft
import pytest
import torch
import transformers
from scipy import stats

from hf_flashdp.recipes import nucleus, refilling
from tests.helpers import records, shaken, tiny

PROMPTS = [record["input_ids"] for record in records((9, 1, 4, 12, 7, 2, 30, 3, 5, 5, 8))]
ROOMS = [6, 9, 1, 12, 3, 9, 4, 12, 12, 2, 7]
ENDS = list(range(3, 9))


def refilled(model, batch_size=3):
    return dict(refilling.continuations(model, PROMPTS, ROOMS, ENDS, batch_size, lambda logits: logits.argmax(-1)))


def generated(model, prompt, room):
    ids = torch.tensor([prompt])
    output = model.generate(input_ids=ids, attention_mask=torch.ones_like(ids), max_new_tokens=room, eos_token_id=ENDS)
    return [token for token in output[0, len(prompt) :].tolist() if token not in ENDS]


@pytest.mark.parametrize("kind", [*refilling.MODEL_TYPES, "lora"])
def test_each_row_gets_what_generate_gives_it_alone(kind):
    model = shaken(shaken(tiny(kind.replace("lora", "llama"))))
    if kind == "lora":
        model = shaken(peft.get_peft_model(model, peft.LoraConfig(r=2, task_type="CAUSAL_LM")))
    assert refilling.suits(model.eval())
    assert refilled(model) == {
        index: generated(model, *each) for index, each in enumerate(zip(PROMPTS, ROOMS, strict=True))
    }


def test_the_batch_stays_full_until_no_prompt_waits():
    sizes = []

    def choose(logits):
        sizes.append(len(logits))
        return torch.full((len(logits),), 20)

    assert len(list(refilling.continuations(tiny().eval(), PROMPTS, ROOMS, ENDS, 3, choose))) == len(PROMPTS)
    assert sum(sizes) == sum(ROOMS) and sizes == sorted(sizes, reverse=True) and sizes[0] == 3


def test_other_models_are_left_to_generate():
    suppressing = tiny()
    suppressing.generation_config = transformers.GenerationConfig(suppress_tokens=[5])
    prompted = peft.get_peft_model(tiny(), peft.PromptTuningConfig(num_virtual_tokens=2, task_type="CAUSAL_LM"))
    windowed = tiny("qwen2", use_sliding_window=True, sliding_window=4, max_window_layers=0)
    assert not any(map(refilling.suits, (tiny("bloom"), windowed, suppressing, prompted)))


def test_tokens_are_drawn_by_their_probabilities():
    torch.manual_seed(0)
    scores = torch.tensor([0.0, 0.5, 0.0, 0.3, 0.2, 0.0]).log().expand(4000, -1)
    counts = nucleus.drawn(scores).bincount(minlength=6)
    assert not counts[[0, 2, 5]].any() and stats.chisquare(counts[[1, 3, 4]], [2000, 1200, 800]).pvalue > 1e-3
