"""The names of laws, as the command takes them."""

import pytest
import torch

from tomoflow.motion.named import Name


@pytest.mark.parametrize("text", ["linear", "spline:5", "cosine:2.35", "wave:3.5:2", "jump:0.413", "steps"])
def test_names_print_as_they_parse_and_start_at_zero(text):
    name = Name.parse(text)
    times = 0.25 + torch.arange(8).double() / 8
    assert str(name) == text
    if text != "steps":
        assert not name.law(times)(times[0]).any()


@pytest.mark.parametrize("text", ["", "wave", "wave:x", "linear:2", "spline:2.5", "wave:1:2:3", "sine:2"])
def test_other_texts_are_no_names(text):
    assert Name.parse(text) is None
