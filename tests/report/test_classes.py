import pytest
import torch

from hf_flashdp.report import classes


def test_figures_of_a_small_case_worked_by_hand():
    guessed, labels = torch.tensor([0, 0, 0, 1, 1, 2]), torch.tensor([0, 0, 1, 1, 2, -100])
    found = classes.figures("abc", classes.confusion(guessed, labels, 3))
    precisions, recalls = ([found[f"{figure}_{name}"] for name in "abc"] for figure in ("precision", "recall"))
    assert precisions == pytest.approx([2 / 3, 1 / 2, 0]) and recalls == pytest.approx([1, 1 / 2, 0])


@pytest.mark.parametrize("guess", [0, 1])
def test_one_record_weighs_one_whether_it_is_right_or_wrong(guess):
    matrix = classes.confusion(torch.tensor([guess]), torch.tensor([0]), 3)
    assert (matrix * classes.CELL_WEIGHTS).norm() == pytest.approx(1)


def test_error_bars_match_the_spread_of_repeated_noise():
    torch.manual_seed(0)
    matrix, std = torch.tensor([[0.3], [0.05], [0.2]]), 0.005
    noised = (matrix + std * torch.randn(3, 1) / classes.CELL_WEIGHTS for _ in range(2000))
    draws = [classes.figures("a", each, std) for each in noised]
    for key in ("precision_a", "recall_a"):
        spread = torch.tensor([draw[key] for draw in draws]).std().item()
        assert classes.figures("a", matrix, std)[f"{key}_std"] == pytest.approx(spread, rel=0.05)


def test_a_class_that_is_lost_in_the_noise_gets_the_widest_bar():
    assert classes.figures("a", torch.tensor([[-0.01], [0.002], [-0.02]]), 0.01)["recall_a_std"] == 1
