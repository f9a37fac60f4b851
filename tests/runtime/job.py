"""What each process of a test's job runs. It saves what it found, for the test to compare."""

import os
import signal
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

import tomoflow
from tests.support import angles, random_motion, zeroed
from tomoflow import Descent, Geometry, Motion, Scan, losses, methods, phantoms
from tomoflow.backends import spreading
from tomoflow.cli import main
from tomoflow.cli.watching import progress_bar, together
from tomoflow.io.formats.arrays import write_arrays
from tomoflow.io.stacks import Stack
from tomoflow.losses.noise import estimate_noise
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.pipeline import slabs
from tomoflow.pipeline.large import budget
from tomoflow.runtime import checkpoints, distributed
from tomoflow.runtime.partition import Partition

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
    # Through the mesh, the cone's slabs start on every fourth slice, so a third process holds none.
    cases = [(flat, "still"), (flat, "rigid"), (flat, "mesh+mass"), (cone, "still"), (cone, "mesh")]
    for scan, kind in cases:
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


def led_motions(scan):
    """The displacement from methods that the first process leads, with even small projections spread."""
    with_lambdas = zeroed(random_motion(scan.grid, "rigid"))
    with patch.object(spreading, "FEWEST_SAMPLES", 0):
        results = {
            "align": methods.align(scan, binning=[2], iterations=2),
            "dyntomo": methods.dyntomo(scan, with_lambdas, iterations=1),
        }
    results["dvc_sart"] = methods.dvc_sart(scan, iterations=1)
    results["no hints"] = tomoflow.reconstruct(scan, iterations=2)
    assert all(result.share == scan.share for result in results.values())
    found = {}
    for name, result in results.items():
        found[name] = result.displacement(0.9)
        found[f"{name} residual in percent"] = torch.tensor(100 * result.relative_residual)
    return found


def everything(counts=None):
    """What should agree to rounding, and the displacements. `counts` is the number of views per process."""
    flat, cone, template = scans()
    flat = flat.shared(counts)
    cone = cone.shared(counts)
    return linear(flat, cone) | gradients(flat, template), motions(flat, template) | led_motions(flat)


def interrupt_halfway(progress):
    if progress.fraction > 0.5:
        raise KeyboardInterrupt


def check_callbacks(scan):
    """One process's callback sees whole images, and a progress bar alone has only the last one joined."""
    seen = []
    watch = seen.append if distributed.rank() == 1 else None
    result = methods.sirt(scan, iterations=2, callback=watch)
    if watch:
        assert torch.equal(seen[-1].estimate.image, result.image)
    with progress_bar(quiet=False) as bar, patch.object(Partition, "joined", autospec=True) as joined:
        methods.sirt(scan, iterations=3, callback=together(bar, None))
    assert joined.call_count == 1


def check_resuming(whole, path):
    """A checkpoint of a whole scan is resumed on a shared one."""
    for method in (methods.tv, methods.cgls):
        with pytest.raises(KeyboardInterrupt), tomoflow.checkpointed(path, every=0):
            method(whole, iterations=4, callback=interrupt_halfway)
        distributed.agreed(0)
        reports = []
        with tomoflow.checkpointed(path):
            resumed = method(whole.shared(), iterations=4, callback=reports.append)
        distributed.agreed(0)
        assert len(reports) == 2
        assert relative_error(resumed.image, method(whole, iterations=4).image) < 1e-4


def check_working_apart(whole, path):
    """On whole scans no process waits for another, so each may do a different amount of work."""
    with (
        tomoflow.checkpointed(path, every=0),
        patch("torch.distributed.all_reduce", side_effect=AssertionError),
    ):
        for method in (methods.tv, methods.sirt, methods.cgls, methods.sart, methods.mlem):
            method(whole, iterations=1 + distributed.rank())
        before = checkpoints.place()
        with checkpoints.paused():
            methods.sirt(whole, iterations=1)
        assert checkpoints.place() == before


def check_leaders_failures(scan, path):
    """The leader's error and its Ctrl-C reach all processes, and its checkpoint serves them all."""
    with pytest.raises(ValueError, match="all zero"):
        tomoflow.reconstruct(scan.replace(0 * scan.projections))

    def interrupt_image(progress):
        if progress.stage == "tv":
            interrupt_halfway(progress)

    def align_and_sirt(align_callback, sirt_callback):
        methods.align(scan, binning=[2], iterations=4, callback=align_callback)
        methods.sirt(scan, iterations=4, callback=sirt_callback)

    with pytest.raises(KeyboardInterrupt), tomoflow.checkpointed(path, every=0):
        align_and_sirt(interrupt_image, None)
    led_reports = []
    with pytest.raises(KeyboardInterrupt), tomoflow.checkpointed(path, every=0):
        align_and_sirt(led_reports.append, interrupt_halfway)
    stages = [progress.stage for progress in led_reports]
    assert stages.count("tv") == (2 if distributed.rank() == 0 else 0)
    distributed.agreed(0)
    later_reports = []
    with tomoflow.checkpointed(path):
        align_and_sirt(None, later_reports.append)
    assert len(later_reports) == 2


def check_main_job_in_slabs(folder):
    """The command bins the scan as it would in one process, and writes the image at full size."""
    shape = (12, 24, 24)
    distances = {"source_distance": 100, "detector_distance": 0}
    geometry = Geometry.cone(angles(24), shape, shape[:2], **distances)
    ball = 0.05 * ((geometry.grid.points() - 1).square().sum(0) < 4**2)
    path = folder / "ball.npz"
    if distributed.rank() == 0:
        projections = tomoflow.Projector(geometry)(ball)
        write_arrays(path, projections=projections, angles=geometry.angles, shape=shape, **distances)
    distributed.agreed(0)

    room = slabs.needed(geometry)  # Enough for a share of the views, but not for the leader.
    flags = ["--out", str(folder / "ball.h5"), "--memory", "1GB", "--iterations", "2", "--quiet"]
    with patch.object(budget, "room", return_value=room):
        assert main(["reconstruct", str(path), *flags]) == 0
    distributed.agreed(0)
    result = tomoflow.load(folder / "ball.h5")
    assert result.verdict
    assert result.settings["memory"] == 1e9
    assert relative_error(result.image, ball) < 0.5


def compare(folder, *counts):
    """Saves this process's results, and runs the checks that need several processes."""
    view_counts = [int(count) for count in counts] if counts else None
    torch.save(everything(view_counts), folder / f"{distributed.rank()}.pt")
    flat, cone, _ = scans()
    scan = flat.shared()
    methods.sirt(scan, iterations=3).save(folder / "result.h5")
    with pytest.raises(ValueError, match="needs all views in one process"):
        tomoflow.reconstruct(scan, method="sirt", region=[slice(4, 28)] * 2)
    if counts:  # The two jobs divide these checks between them.
        check_callbacks(scan)
        check_resuming(cone, folder / "resuming.h5")
        check_working_apart(cone, folder / "apart.h5")
        check_leaders_failures(scan, folder / "led.h5")
    else:
        check_main_job_in_slabs(folder)
    check_reading(folder / "scan.npz", scan.share.own)


def check_reading(path, own):
    """Opening a file reads no view. After the sample for its corrections, a process reads only its `own`."""
    real_read = Stack.read
    views_read = []

    def logged_read(stack, views, *rest):
        views_read.extend(views.tolist())
        return real_read(stack, views, *rest)

    with patch.object(Stack, "read", logged_read):
        recording = tomoflow.io.open_scan(path)
        assert views_read == []
        recording.sample()
        views_read.clear()
        assert len(recording.read(shared=True).projections) < VIEWS
    assert views_read == list(range(VIEWS)[own])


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
