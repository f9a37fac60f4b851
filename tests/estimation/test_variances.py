"""The data set each block's prior variance."""

import pytest
import torch

from tomoflow.estimation.model.unknowns import Block
from tomoflow.estimation.steps.variances import Evidence, likeliest_variances


def variances_for(deviations, size, scatter=1.0):
    """The estimated variances and dispersion of a random linear model with noise of deviation `scatter`.

    Each block has `size` values, drawn with its entry of `deviations` as the standard deviation.
    """
    count = size * len(deviations)
    design = torch.randn(2 * count, count).double()
    values = torch.randn(count).double() * torch.tensor(deviations).repeat_interleave(size)
    measured = design @ values + scatter * torch.randn(2 * count)
    blocks = [
        Block(str(index), "beam", 0, None, torch.zeros(size).double(), size)
        for index in range(len(deviations))
    ]
    no_fast_values = torch.zeros(len(blocks)).double()
    curvature = design.T @ design
    target = design.T @ measured
    root = torch.linalg.cholesky(curvature)
    evidence = Evidence(
        curvature, target, no_fast_values, no_fast_values, root.T, torch.linalg.solve(root, target)
    )
    return likeliest_variances(blocks, evidence)


def test_needed_blocks_get_their_variance_and_others_none():
    variances, dispersion = variances_for([2.0, 0, 0.3, 0], 60)
    assert variances.sqrt().tolist() == pytest.approx([2, 0, 0.3, 0], rel=0.2)
    assert dispersion < 1.3


@pytest.mark.parametrize("scatter", [1.0, 5.0])
def test_noise_alone_frees_no_block_even_if_it_is_understated(scatter):
    variances, dispersion = variances_for([0.0] * 40, 4, scatter)
    assert not variances.any()
    assert dispersion == pytest.approx(scatter**2, rel=0.3)
