import pytest

from tests.helpers import tiny, tiny_tokenizer


@pytest.fixture
def flags(tmp_path):
    """Everything that `train` needs but the data: a tiny checkpoint, a budget and scratch folders."""
    tiny().save_pretrained(tmp_path / "base")
    tiny_tokenizer().save_pretrained(tmp_path / "base")
    folders = {"model_name_or_path": "base", "output_dir": "out", "cache_dir": "cache"}
    return [
        *(part for key, name in folders.items() for part in (f"--{key}", str(tmp_path / name))),
        *["--noise_multiplier", "1", "--max_steps", "2", "--per_device_train_batch_size", "2", "--block_size", "16"],
    ]


@pytest.fixture
def notes(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("".join(f"note {number}: all is well\n\n" for number in range(10, 20)))
    return str(path)


@pytest.fixture
def held_out(tmp_path):
    path = tmp_path / "held_out.txt"
    path.write_text("".join(f"visit {number} is over\n" for number in range(20, 30)))
    return str(path)
