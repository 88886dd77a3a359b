"""Small modules with a loss of one's own, in PrivateRun and in Opacus. Both read their rows from one dataset."""

from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset
from transformers import BertConfig, BertModel

from hf_flashdp import PrivacyArguments, PrivateRun

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def _perceptron():
    return nn.Sequential(nn.Linear(100, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 10))


def _cnn():
    """The shape of the one in Opacus's MNIST example."""
    first = nn.Conv2d(1, 16, 8, 2, 3), nn.ReLU(), nn.MaxPool2d(2, 1)
    second = nn.Conv2d(16, 32, 4, 2), nn.ReLU(), nn.MaxPool2d(2, 1)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(512, 32), nn.ReLU(), nn.Linear(32, 10))


class TextCNN(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(2000, 64)
        self.convolution = nn.Conv1d(64, 64, 5)
        self.head = nn.Linear(64, 10)

    def forward(self, ids):
        return self.head(self.convolution(self.table(ids).transpose(1, 2)).relu().amax(2))


class BertWithHead(nn.Module):
    def __init__(self):
        super().__init__()
        sizes = {"hidden_size": 128, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 512}
        self.bert = BertModel(BertConfig(vocab_size=2000, **sizes), add_pooling_layer=False)
        self.head = nn.Linear(128, 10)

    def forward(self, ids):
        positions = torch.arange(ids.shape[1], device=ids.device).repeat(len(ids), 1)  # Opacus needs one for each row
        return self.head(self.bert(ids, position_ids=positions).last_hidden_state.mean(1))


# Each has its module, a maker of its inputs, and the steps that one timing covers.
MODELS = {
    "perceptron": (_perceptron, lambda count: torch.randn(count, 100), 40),
    "CNN": (_cnn, lambda count: torch.randn(count, 1, 28, 28), 15),
    "text CNN": (TextCNN, lambda count: torch.randint(2000, (count, 64)), 10),
    "BERT with a head": (BertWithHead, lambda count: torch.randint(2000, (count, 32)), 3),
}


@dataclass(frozen=True)
class OwnModel:
    """There is exactly one batch of records, so that with q = 1 every step processes all of them."""

    name: str
    micro_batch: int = 128

    @property
    def accumulation(self):
        """The steps that one timing covers, since a single step takes milliseconds."""
        return MODELS[self.name][2]

    def __str__(self):
        return f"own {self.name}, {self.micro_batch} records"

    def build(self):
        torch.manual_seed(0)
        return MODELS[self.name][0]().to(DEVICE)

    def records(self):
        return TensorDataset(MODELS[self.name][1](self.micro_batch), torch.randint(10, (self.micro_batch,)))


def _loss(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1])


def private_loop(workload, folder, pacer):
    model = workload.build()
    optimizer = torch.optim.SGD(model.parameters(), 1e-3)
    privacy = PrivacyArguments(noise_multiplier=1.0, clipping="flat")  # as Opacus clips
    size = workload.micro_batch
    with PrivateRun(model, workload.records(), privacy, batch_size=size, steps=10**4, compute_loss=_loss) as run:
        pacer.wait()
        for step in run:
            optimizer.step()
            optimizer.zero_grad()
            if step % workload.accumulation == 0:
                pacer.wait()


def opacus_loop(workload, folder, pacer, ghost):
    """With ordinary noise and no Poisson draw, which is as fast as it gets."""
    from opacus import PrivacyEngine

    model, criterion = workload.build(), nn.CrossEntropyLoss()
    model, optimizer, *own_criterion, loader = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), 1e-3),
        criterion=criterion,
        data_loader=DataLoader(workload.records(), workload.micro_batch),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        poisson_sampling=False,
        grad_sample_mode="ghost" if ghost else "hooks",
    )
    criterion = own_criterion[0] if ghost else criterion
    while True:
        pacer.wait()
        for _ in range(workload.accumulation):
            for inputs, labels in loader:
                criterion(model(inputs.to(DEVICE)), labels.to(DEVICE)).backward()
                optimizer.step()
                optimizer.zero_grad()
