import pytest
import torch
from torch.nn.functional import cosine_similarity, layer_norm
from transformers import AutoModelForSequenceClassification

from hf_flashdp.recipes import heads
from tests.helpers import tiny


@pytest.mark.parametrize("family", heads._FAMILIES)
@torch.no_grad()
def test_a_stock_model_reads_the_mean_of_the_tokens_without_their_padding(tmp_path, family):
    model = tiny(family, AutoModelForSequenceClassification).eval()
    ids, mask = torch.tensor([[5, 9, 7, 30, 0, 0]]), torch.tensor([[1, 1, 1, 1, 0, 0]])
    mean = model.base_model(ids[:, :4]).last_hidden_state.mean(1)
    heads.read_the_mean(model)
    model.save_pretrained(tmp_path)
    model, seen = AutoModelForSequenceClassification.from_pretrained(tmp_path), []
    heads.train_last_layer(model)
    (head,) = [module for module in model.modules() if any(p.requires_grad for p in module.parameters(recurse=False))]
    head.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    model(ids, mask)
    activation = torch.relu if family == "distilbert" else torch.tanh
    assert head.out_features == 2 and cosine_similarity(seen[0], activation(layer_norm(mean, [16]))) > 0.999
