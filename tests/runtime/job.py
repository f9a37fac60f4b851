"""What each process of a test's job runs. It saves what it found, for the test to compare."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch

import tomoflow
from tests.support import angles, random_motion
from tomoflow import Descent, Geometry, Motion, Scan, losses, methods, phantoms
from tomoflow.io.stacks import Stack
from tomoflow.losses.noise import estimate_noise
from tomoflow.motion import bases, laws
from tomoflow.runtime import distributed

VIEWS = 37


def scans():
    phantom, geometry = phantoms.shepp_drift(size=32, views=VIEWS)
    flat = phantom.scan(geometry, noise=0.01)
    mask = torch.ones_like(flat.projections)
    mask[:5, 11] = 0  # In the first process alone.
    cone = Geometry.cone(angles(VIEWS), (6, 12, 12), (8, 20), source_distance=40, detector_distance=10)
    volume = tomoflow.Projector(cone)(torch.rand(6, 12, 12, generator=torch.Generator().manual_seed(0)))
    return Scan(flat.projections, geometry, mask=mask), Scan(volume, cone), phantom.frame(geometry.grid)


def linear(flat, cone):
    found = {
        "noise": torch.tensor(
            [
                estimate_noise(flat.projections.to(dtype), share=flat.share)
                for dtype in (torch.float32, torch.float64)
            ]
        )
    }
    for scan, kind in ((flat, "still"), (flat, "rigid"), (cone, "still"), (cone, "mesh")):
        motion = random_motion(scan.grid, kind)
        for name in ("fbp", "sirt", "sart", "art", "cgls", "mlem", "tv"):
            result = getattr(methods, name)(scan, motion, **{} if name == "fbp" else {"iterations": 3})
            label = f"{name} {scan.grid.ndim}D {kind}"
            found[label], found[f"{label} residual"] = result.image, torch.tensor(result.relative_residual)
    return found


def gradients(scan, template):
    """Of each objective, with a batch of views that leaves some process none."""
    found = {}
    motion = random_motion(scan.grid, "mesh")
    image = template.clone().requires_grad_()
    frames = template.repeat(3, 1, 1).requires_grad_()
    for views in (None, torch.tensor([0, 2, 3])):
        for name, loss, unknowns in (
            (
                "art",
                losses.MotionART(scan, motion, image_weight=1)(image, views=views),
                (image, motion.coefficients),
            ),
            (
                "elastic",
                losses.ElasticMatching(scan, template, motion, fit_scale=True)(views=views),
                motion.coefficients,
            ),
            ("flow", losses.OpticalFlow(scan, 3)(frames, torch.zeros(2, 2, 32, 32), views=views), frames),
        ):
            found[f"{name} loss of {views}"] = loss.total.detach()
            for index, gradient in enumerate(torch.autograd.grad(loss.total, unknowns)):
                found[f"{name} gradient {index} of {views}"] = gradient
    return found


def motions(scan, template):
    """Displacements, in pixels."""
    mesh = Motion(scan.grid, bases.Mesh(3), laws.Linear())
    precise = scan.but(
        scan.projections.double()
    )  # Adam magnifies the rounding of float32, in one process too.
    results = {
        "joint": tomoflow.reconstruct(scan, mesh, ignore="all"),
        "joint with many coefficients": methods.joint(scan, iterations=2),
        "joint by batches": methods.joint(precise, mesh, descent=Descent(batch=12, steps=20)),
        "elastic": methods.elastic(scan, template, mesh, fit_scale=True, iterations=2),
        "elastic by gradients": methods.elastic(scan, template, mesh, descent=Descent(steps=12)),
        "flow": methods.optical_flow(scan, 3, iterations=25),
        "flow by gradients": methods.optical_flow(
            precise, 3, flow="steady", descent=Descent("lbfgs", steps=3)
        ),
    }
    return {name: result.displacement(0.9) for name, result in results.items()}


def everything(counts=None):
    flat, cone, template = scans()
    flat = flat.shared(counts)
    cone = cone.shared(counts)
    return linear(flat, cone) | gradients(flat, template), motions(flat, template)


def compare(folder, *counts):
    torch.save(everything([int(count) for count in counts] or None), folder / f"{distributed.rank()}.pt")
    scan = scans()[0].shared()
    methods.sirt(scan, iterations=3).save(folder / "result.h5")
    for method in (methods.align, methods.dvc_sart, tomoflow.reconstruct):
        with pytest.raises(ValueError, match="needs all views in one process"):
            method(scan)

    recording = tomoflow.io.open_scan(folder / "scan.npz")
    read = Stack.read
    asked = []
    recording.sample()
    Stack.read = lambda stack, views, *rest: asked.extend(views.tolist()) or read(stack, views, *rest)
    assert asked == [] and len(recording.read(shared=True).projections) < VIEWS  # noqa: PT018
    assert asked == list(range(VIEWS)[scan.share.own])


def die(folder):
    def watch(progress):
        if distributed.rank() == 1 and progress.fraction > 0.5:
            os.kill(os.getpid(), signal.SIGKILL)

    with tomoflow.checkpointed(folder / "checkpoint.h5", every=0):
        methods.tv(scans()[1].shared(), iterations=12, callback=watch)


if __name__ == "__main__":
    with distributed.joined():
        {"compare": compare, "die": die}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
