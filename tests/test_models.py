"""The models in `models/`, and their scripts."""

import importlib
import math

import pytest
import torch

import tomoflow
from models.primal_dual import PrimalDual
from tests.support import angles
from tomoflow import Geometry, Projector
from tomoflow.phantoms import MovingPhantoms
from tomoflow.runtime import checkpoints


@pytest.mark.parametrize(("shape", "detector"), [((24, 24), 24), ((8, 12, 12), (8, 12))])
def test_the_untrained_network_already_gains_from_each_sample_s_motion(shape, detector):
    data = MovingPhantoms(Geometry.parallel(angles(24, 180), shape, detector), 2, travel=0.25, noise=0)
    batch = torch.utils.data.default_collate(list(data))
    network = PrimalDual(Projector(data.geometry, data.motion))
    own, swapped = (
        (network(batch["projections"], c) - batch["image"]).square().mean()
        for c in (batch["coefficients"], batch["coefficients"].flip(0))
    )
    assert own < 0.7 * swapped


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "flags", "product"),
    [
        ("train_primal_dual", "--size 16 --views 8 --samples 6 --tests 1 --no-motion", "weights.pt"),
        ("fit_neural_field", "--size 16 --batch 8", "result.h5"),
    ],
)
def test_an_interrupted_script_resumes_to_the_same_end(script, flags, product, tmp_path, monkeypatch):
    def run(name):
        main([*flags.split(), "--steps", "40", "--device", "cpu", "--out", str(tmp_path / name)])
        path = tmp_path / name / product
        return torch.load(path) if product == "weights.pt" else {"image": tomoflow.load(path).image}

    main = importlib.import_module(f"experiments.{script}").main
    keep = checkpoints.Loop.keep
    kept = []
    unbroken = run("unbroken")

    def interrupt(loop, *arguments, **keywords):
        if not loop.is_kept:
            return
        loop._journal.written = -math.inf
        keep(loop, *arguments, **keywords)
        kept.append(loop)
        if len(kept) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.Loop, "keep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run("broken")
    torch.testing.assert_close(run("broken"), unbroken, rtol=0, atol=0)
    assert len(kept) == 4
