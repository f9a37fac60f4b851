import pytest
import torch

from tomoflow.motion import laws


def test_a_spline_starts_at_zero_and_passes_through_its_coefficients():
    knots = [0.0, 0.1, 0.5, 0.6, 2.0]
    times = [-1, *knots, 3]
    nearest_knots = [0, 0, 1, 2, 3, 4, 4]
    expected = torch.eye(5).double()[nearest_knots, 1:]  # The first knot has no coefficient.
    assert torch.allclose(laws.Spline(knots)(times), expected)


@pytest.mark.parametrize("knots", [2, 3, 6])
def test_a_spline_reproduces_a_line(knots):
    law = laws.Spline(knots=knots)
    times = torch.linspace(0, 1, 31, dtype=torch.float64)
    assert torch.allclose(law(times) @ law.knots[1:], times)


def test_a_spline_follows_a_sine_closely():
    law = laws.Spline(9)
    times = torch.linspace(0, 1, 99, dtype=torch.float64)
    spline = law(times) @ (2 * torch.pi * law.knots[1:]).sin()
    sine = (2 * torch.pi * times).sin()
    assert (spline - sine).abs().max() < 2e-3


def test_each_time_finds_its_own_step_even_in_float32():
    times = torch.arange(300, dtype=torch.float64) / 300
    assert torch.equal(laws.Steps(times)(times.float()), torch.eye(300).double())


def test_steps_hold_until_the_next_and_merge_repeats():
    assert laws.Steps([2, 0, 2, 1])([-5, 0.9, 1, 7]).argmax(1).tolist() == [0, 0, 1, 2]


def test_samples_are_interpolated_and_held():
    law = laws.Samples([0, 1, 3], [[0, 1], [2, 1], [6, 0]])
    assert law([-1, 0.5, 2, 9]).tolist() == [[0, 1], [1, 1], [4, 0.5], [6, 0]]


def test_a_function_may_be_constant():
    assert laws.Functions(lambda t: 1, torch.square)([2, 3]).tolist() == [[1, 4], [1, 9]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: laws.Spline(1), "at least 2"),
        (lambda: laws.Samples([0, 0], [1, 2]), "increasing"),
        (lambda: laws.Samples([0, 1], [1, 2, 3]), "one value, or one row"),
        (lambda: laws.Functions(lambda t: t[:1])([0, 1]), "one value per time"),
        (lambda: laws.Functions(torch.log)([0, 1]), "must be finite"),
    ],
)
def test_bad_laws_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
