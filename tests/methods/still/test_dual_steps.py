"""Dual steps that rise with the frequency change the speed of `tv`, and not its answer."""

import pytest
import torch

from tests.support import angles
from tomoflow import Geometry, methods
from tomoflow.methods.still.tv import sharpened
from tomoflow.metrics import relative_error
from tomoflow.operators.resampling import blurred
from tomoflow.phantoms import Ellipsoids

ANGLES = {
    "whole turn": angles(96),
    "narrow wedge": torch.linspace(0, 0.5, 48),
    "eight directions, again and again": angles(8).repeat(8),
}


def head_scan(name):
    geometry = Geometry.fan(ANGLES[name], (32, 32), 48, source_distance=90, detector_distance=20)
    return Ellipsoids.head(30).scan(geometry, noise=0.01)


def test_a_blurred_start_reaches_the_minimum_of_tv_sooner():
    scan = head_scan("whole turn")
    minimum = methods.tv(scan, iterations=200).image
    start = blurred(minimum, 2, 1.5)
    assert relative_error(sharpened(scan, None, start, iterations=60).image, minimum) < 0.005
    by_ramp = relative_error(sharpened(scan, None, start, iterations=8).image, minimum)
    by_even = relative_error(methods.tv(scan, iterations=8, start=start).image, minimum)
    assert by_ramp < by_even / 2


@pytest.mark.parametrize("name", ANGLES)
def test_the_steps_are_stable_however_the_views_crowd(name):
    scan = head_scan(name)
    result = sharpened(scan, None, torch.zeros(32, 32), iterations=60)
    assert result.relative_residual < 1.1 * methods.tv(scan, iterations=60).relative_residual
