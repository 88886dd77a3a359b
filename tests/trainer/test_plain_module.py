"""A module that is no transformers model is saved and resumed, even where Trainer could not save it."""

import torch
from safetensors.torch import load_file

from hf_flashdp.spending import reader
from tests.helpers import make_trainer, tiny


class Wrapper(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = tiny(tie_word_embeddings=True)

    def forward(self, input_ids, labels):
        return self.inner(input_ids=input_ids, labels=labels)


def test_tied_weights_are_saved_and_resume_to_those_of_an_unbroken_run(tmp_path):
    def train(name, steps, **resume):
        privacy = {"noise_multiplier": 1.0, "insecure_seed": 0}
        args = {"max_steps": steps, "save_strategy": "steps", "save_steps": 1}
        trainer = make_trainer(tmp_path / name, Wrapper(), None, privacy, args)
        trainer.train(**resume)
        trainer.save_model()
        return trainer.model

    unbroken = train("unbroken", 2)
    train("broken", 1)
    resumed = train("broken", 2, resume_from_checkpoint=True)
    assert resumed.inner.lm_head.weight is resumed.inner.transformer.wte.weight
    saved = load_file(tmp_path / "broken/model.safetensors")
    torch.testing.assert_close(saved, unbroken.state_dict(), check_device=False)
    figures = reader.checked(tmp_path / "broken").figures
    assert figures.steps == 2 and not figures.weights_changed
