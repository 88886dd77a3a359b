import hmac
import pickle
import random

import numpy as np
import pytest
import torch

from hf_flashdp.core.randomness import Secret, forked_generators


def draw():
    return torch.rand(1).item(), np.random.rand(), random.random()


def test_a_secret_cannot_be_saved_or_printed():
    secret = Secret(b"k" * 32)
    assert "kkk" not in repr(secret)
    with pytest.raises(TypeError, match="never saved"):
        pickle.dumps(secret)


def test_the_key_comes_from_the_operating_system(monkeypatch):
    monkeypatch.undo()  # every other test has repeatable keys
    monkeypatch.setattr("os.urandom", lambda count: b"k" * count)
    assert Secret().key("a") == Secret.from_seed(None).key("a") == hmac.digest(b"k" * 32, b"a", "sha256")


def test_keys_differ_by_label_and_by_secret():
    secret = Secret()
    assert len({secret.key("a", 1, 11), secret.key("a", 11, 1), secret.key("b", 1, 11), Secret().key("a", 1, 11)}) == 4


def test_forked_generators_follow_the_whole_key_and_leave_no_trace():
    seen = []
    for key in (bytes(32), bytes(32), bytes(31) + b"x", None):
        for seed in (torch.manual_seed, np.random.seed, random.seed):
            seed(0)
        if key:
            with forked_generators(key):
                inside = draw()
        seen.append((inside, draw()))
    assert seen[0] == seen[1] and all(a != b for a, b in zip(seen[0][0], seen[2][0], strict=True))
    assert len({after for _, after in seen}) == 1
