"""A learned course in time is recognised as a wave or a jump."""

import pytest
import torch

from tomoflow.estimation.model import courses
from tomoflow.estimation.tuning import PLAIN_LAW

TIMES = torch.arange(90, dtype=torch.float64)[torch.arange(90) * 7 % 90] / 90  # Out of order.
POLYNOMIALS = courses.courses(TIMES)[: courses.POLYNOMIALS]


def learned(course):
    """The part of a course in time that the polynomials do not explain, scaled to an RMS of 1."""
    return courses.beyond(course[None], POLYNOMIALS)[0]


@pytest.mark.parametrize("law", [torch.sin(14.8 * TIMES + 1), (TIMES > 0.4).double()], ids=["wave", "jump"])
def test_a_plain_law_is_recovered_whole_from_a_noisy_part(law):
    noisy = learned(law + 0.03 * torch.randn(90))
    found, share = courses.nearest_wave_or_jump(noisy, TIMES, POLYNOMIALS)
    assert share > PLAIN_LAW
    assert torch.cosine_similarity(found, law - law.mean(), 0) > 0.999


def test_a_chirp_is_neither():
    _, share = courses.nearest_wave_or_jump(learned(torch.sin(40 * TIMES**2)), TIMES, POLYNOMIALS)
    assert share < PLAIN_LAW / 2


def test_views_that_share_a_time_share_its_slope():
    times = TIMES.repeat(2)
    torch.testing.assert_close(courses.slopes(3 * times, times), torch.full_like(times, 3))
