import os
import random
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # read when Triton is first imported
os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
torch.set_num_threads(1)  # the models are tiny, and pytest-xdist has the other cores


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep `make test` short.

    Whole models are slow in Triton's interpreter, so it has only the main comparison there. Of any other test it has
    the first two variants, except under `data/`, whose tests are quick.
    """
    variants = Counter()
    for item in items:
        folder = item.path.parent.name
        if "every_parameter" in item.name and "gpt2-tied-clipped" in item.name:
            continue
        if folder in ("batching", "clipping", "core") and "triton" in item.name:
            item.add_marker(pytest.mark.slow)
        if folder != "data" and not item.get_closest_marker("slow"):
            test = item.nodeid.partition("[")[0]
            variants[test] += 1
            if variants[test] > 2:
                item.add_marker(pytest.mark.variant)


@pytest.fixture(autouse=True)
def same_chance_every_time(request, monkeypatch):
    """A test gets the same secret keys whenever it runs, so it cannot fail now and then, as on an empty draw.

    Keys still differ from one another, and owe nothing to `args.seed`. HF_FLASHDP_TEST_SEED picks other ones.
    """
    source = random.Random(request.node.nodeid + os.environ.get("HF_FLASHDP_TEST_SEED", ""))
    monkeypatch.setattr("hf_flashdp.core.randomness.os", SimpleNamespace(urandom=source.randbytes))
    monkeypatch.setattr("secrets.randbits", source.getrandbits)
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(source.getrandbits(32))


@pytest.fixture(autouse=True)
def fresh_accelerate_state():
    """accelerate keeps the first test's precision in a global."""
    yield
    from accelerate.state import AcceleratorState

    AcceleratorState._reset_state(True)
    os.environ.pop("ACCELERATE_MIXED_PRECISION", None)


@pytest.fixture(autouse=True)
def quick_runs(request, monkeypatch):
    """Skip the plot and Trainer's garbage collection, which take longer than a tiny run does."""
    monkeypatch.setattr("accelerate.utils.memory.gc", type("NoCollection", (), {"collect": staticmethod(lambda: 0)}))
    if "plot" not in request.node.name:
        monkeypatch.setattr("hf_flashdp.report.plot.write_plot", lambda *_: None)


@pytest.fixture
def device():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def pytest_terminal_summary(terminalreporter):
    """How many of the architectures took each path, and gave the right gradient on it."""
    paths = Counter(dict(report.user_properties).get("path") for report in terminalreporter.stats.get("passed", ()))
    for path, count in paths.most_common():
        if path:
            terminalreporter.write_line(f"{count} architectures go {path}")
