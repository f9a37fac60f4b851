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
    """A masked 2D scan, a cone-beam scan, and the 2D scan's true image."""
    phantom, geometry = phantoms.shepp_drift(size=32, views=VIEWS)
    flat = phantom.scan(geometry, noise=0.01)
    mask = torch.ones_like(flat.projections)
    mask[:5, 11] = 0  # In the first process alone.
    cone = Geometry.cone(angles(VIEWS), (6, 12, 12), (8, 20), source_distance=40, detector_distance=10)
    volume = torch.rand(6, 12, 12, generator=torch.Generator().manual_seed(0))
    masked_scan = Scan(flat.projections, geometry, mask=mask)
    cone_scan = Scan(tomoflow.Projector(cone)(volume), cone)
    return masked_scan, cone_scan, phantom.frame(geometry.grid)


def linear(flat, cone):
    """The noise estimates, and the image and residual of each method that is given the motion."""
    noise = [
        estimate_noise(flat.projections.to(dtype), share=flat.share)
        for dtype in (torch.float32, torch.float64)
    ]
    found = {"noise": torch.tensor(noise)}
    for scan, kind in ((flat, "still"), (flat, "rigid"), (cone, "still"), (cone, "mesh")):
        motion = random_motion(scan.grid, kind)
        for name in ("fbp", "sirt", "sart", "art", "cgls", "mlem", "tv"):
            options = {} if name == "fbp" else {"iterations": 3}
            result = getattr(methods, name)(scan, motion, **options)
            label = f"{name} {scan.grid.ndim}D {kind}"
            found[label] = result.image
            found[f"{label} residual"] = torch.tensor(result.relative_residual)
    return found


def gradients(scan, template):
    """Each objective's value and gradients, on all views and on a batch that leaves some process none."""
    found = {}
    motion = random_motion(scan.grid, "mesh")
    image = template.clone().requires_grad_()
    frames = template.repeat(3, 1, 1).requires_grad_()
    for views in (None, torch.tensor([0, 2, 3])):
        art = losses.MotionART(scan, motion, image_weight=1)(image, views=views)
        elastic = losses.ElasticMatching(scan, template, motion, fit_scale=True)(views=views)
        flow = losses.OpticalFlow(scan, 3)(frames, torch.zeros(2, 2, 32, 32), views=views)
        for name, loss, unknowns in (
            ("art", art, (image, motion.coefficients)),
            ("elastic", elastic, motion.coefficients),
            ("flow", flow, frames),
        ):
            found[f"{name} loss of {views}"] = loss.total.detach()
            for index, gradient in enumerate(torch.autograd.grad(loss.total, unknowns)):
                found[f"{name} gradient {index} of {views}"] = gradient
    return found


def motions(scan, template):
    """The displacement, in pixels, from each method that estimates the motion."""
    mesh = Motion(scan.grid, bases.Mesh(3), laws.Linear())
    # Adam magnifies the rounding of float32, in one process too.
    precise = scan.replace(scan.projections.double())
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
    """What should agree to rounding, and the displacements. `counts` is the number of views per process."""
    flat, cone, template = scans()
    flat = flat.shared(counts)
    cone = cone.shared(counts)
    return linear(flat, cone) | gradients(flat, template), motions(flat, template)


def compare(folder, *counts):
    """Saves this process's results, and checks that it reads only its own views from a file."""
    view_counts = [int(count) for count in counts] if counts else None
    torch.save(everything(view_counts), folder / f"{distributed.rank()}.pt")
    scan = scans()[0].shared()
    methods.sirt(scan, iterations=3).save(folder / "result.h5")
    for method in (methods.align, methods.dvc_sart, tomoflow.reconstruct):
        with pytest.raises(ValueError, match="needs all views in one process"):
            method(scan)

    recording = tomoflow.io.open_scan(folder / "scan.npz")
    real_read = Stack.read
    views_read = []

    def logged_read(stack, views, *rest):
        views_read.extend(views.tolist())
        return real_read(stack, views, *rest)

    recording.sample()
    Stack.read = logged_read
    assert views_read == []
    assert len(recording.read(shared=True).projections) < VIEWS
    assert views_read == list(range(VIEWS)[scan.share.own])


def die(folder):
    """Reconstructs with checkpoints, until the second process kills itself past halfway."""

    def watch(progress):
        if distributed.rank() == 1 and progress.fraction > 0.5:
            os.kill(os.getpid(), signal.SIGKILL)

    with tomoflow.checkpointed(folder / "checkpoint.h5", every=0):
        methods.tv(scans()[1].shared(), iterations=12, callback=watch)


if __name__ == "__main__":
    command, folder, *arguments = sys.argv[1:]
    commands = {"compare": compare, "die": die}
    with distributed.joined():
        commands[command](Path(folder), *arguments)
