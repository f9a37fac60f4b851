import pytest
import torch

from tomoflow.metrics import relative_error, ssim


def test_relative_errors_in_both_norms():
    assert relative_error([4.0, 0], [3.0, 4], order=1) == pytest.approx(5 / 7)
    assert relative_error([4.0, 0], [3.0, 4]) == pytest.approx(17**0.5 / 5)


@pytest.mark.parametrize(("shape", "expected"), [((2, 9, 12), 0.8519857994), ((2, 8, 9, 10), 0.8463313562)])
def test_ssim_equals_that_of_scikit_image(shape, expected):
    index = torch.arange(torch.Size(shape).numel()).double().reshape(shape)
    truth = torch.sin(0.3 * index) ** 2
    assert ssim(truth + 0.3 * torch.cos(0.11 * index), truth, data_range=2) == pytest.approx(
        expected, abs=1e-9
    )
