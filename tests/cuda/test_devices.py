"""Every method, loss and command on another device: a GPU where there is one, and else a strict stand-in."""

import pytest
import torch

import tomoflow
from models.neural_field import NeuralScene
from models.primal_dual import PrimalDual
from tests.cuda.device import elsewhere, waits
from tests.support import angles, random_motion
from tomoflow import Descent, Geometry, Motion, Projector, Scan, cli, losses, methods, phantoms, report
from tomoflow.losses.objectives.base import PRIORS
from tomoflow.methods.optical_flow import stopping
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

pytestmark = pytest.mark.cuda
PHANTOM, GEOMETRY = phantoms.shepp_drift(size=20, views=24)
MASK = torch.arange(GEOMETRY.detector[0]) != 7
FLAT = Scan(PHANTOM.scan(GEOMETRY, noise=0.01).projections, GEOMETRY, mask=MASK)
TEMPLATE = PHANTOM.frame(GEOMETRY.grid)
CONE = Geometry.cone(angles(24), (16, 16, 16), (18, 24), source_distance=60, detector_distance=10)
OFF_CENTRE_GAUSSIAN = (-CONE.grid.points().roll(2, 3).square().sum(0) / 20).exp().float()
VOLUME = Scan(Projector(CONE)(OFF_CENTRE_GAUSSIAN), CONE)
ARC = Geometry.fan(
    angles(24), (20, 20), FLAT.geometry.detector, source_distance=60, detector_distance=0, arc=True
)
STILL = ("sirt", "sart", "art", "cgls", "mlem", "tv")


def mesh(scan):
    return Motion(scan.grid, bases.Mesh(2), laws.Linear())


def with_known_motion(name, kind, **settings):
    """A function that reconstructs a scan by the method `name`, given a random motion of that `kind`."""
    return lambda scan: getattr(methods, name)(scan, random_motion(scan.grid, kind), **settings)


def fbp_with_compensable_motion(scan):
    motion = methods.nearest_compensable(scan, PHANTOM.motion, TEMPLATE.to(scan.projections))
    return methods.fbp(scan, motion)


FEW = {"iterations": 2}
BATCHES = Descent(steps=3, batch=8)
CALLS = {
    **{name: (FLAT, with_known_motion(name, "mesh", **FEW)) for name in STILL},
    "fbp rigid": (FLAT, with_known_motion("fbp", "rigid")),
    "fbp arc": (FLAT.replace(geometry=ARC), methods.fbp),
    "fbp warped": (VOLUME, with_known_motion("fbp", "mesh+mass")),
    "fbp compensable": (FLAT, fbp_with_compensable_motion),
    "joint": (FLAT, lambda scan: methods.joint(scan, mesh(scan), **FEW)),
    "joint 3d": (VOLUME, lambda scan: methods.joint(scan, binning=[2], **FEW)),
    "joint by gradients": (FLAT, lambda scan: methods.joint(scan, mesh(scan), descent=BATCHES, **FEW)),
    "dyntomo": (FLAT, lambda scan: methods.dyntomo(scan, mesh(scan), **FEW)),
    "align": (FLAT, lambda scan: methods.align(scan, **FEW)),
    "dvc_sart": (FLAT, lambda scan: methods.dvc_sart(scan, iterations=1)),
    "elastic": (FLAT, lambda scan: methods.elastic(scan, TEMPLATE, fit_scale=True, **FEW)),
    "elastic by gradients": (FLAT, lambda scan: methods.elastic(scan, TEMPLATE, mesh(scan), descent=BATCHES)),
    "flow": (FLAT, lambda scan: methods.optical_flow(scan, 3, source=True, **FEW)),
    "flow rigid": (FLAT, lambda scan: methods.optical_flow(scan, 3, flow="rigid", samples=2, **FEW)),
    "flow published": (
        FLAT,
        lambda s: methods.optical_flow(s, 3, scheme="published", continuity=True, iterations=1),
    ),
    "flow by gradients": (FLAT, lambda scan: methods.optical_flow(scan, 3, flow="smooth", descent=BATCHES)),
    "register": (FLAT, lambda scan: tomoflow.register(scan.projections, scan.projections.roll(1, 1))),
    "register asgd": (
        FLAT,
        lambda s: tomoflow.register(s.projections, s.projections.roll(1, 1), optimiser="asgd", **FEW),
    ),
    "unaided": (FLAT, lambda scan: tomoflow.reconstruct(scan, **FEW)),
}


@pytest.fixture
def device():
    if torch.cuda.is_available():
        yield torch.device("cuda", 0)
    else:
        with elsewhere() as stand_in:
            yield stand_in


@pytest.fixture
def expected(name, monkeypatch):
    """The method's result on the CPU."""
    monkeypatch.setattr(stopping, "INNER_ITERATIONS", 5)
    scan, call = CALLS[name]
    return call(scan)


@pytest.mark.parametrize("name", CALLS)
def test_a_method_stays_on_the_device_and_finds_the_same(name, expected, device, tmp_path):
    scan, call = CALLS[name]
    result = call(scan.to(device))
    for values in (
        result.image,
        result.residual,
        result.frame(0.5),
        result.displacement(0.5),
        result.strain(0.5),
    ):
        assert values.device == device
    assert relative_error(result.frame(0.5).cpu(), expected.frame(0.5)) < 0.01
    result.save(tmp_path / "result.h5")
    assert torch.equal(tomoflow.load(tmp_path / "result.h5").image, result.image.cpu())


@pytest.mark.parametrize("name", STILL)
def test_an_iteration_waits_only_to_report_its_residual(name):
    with elsewhere() as device:
        counts = []
        method = with_known_motion(
            name, "mesh", iterations=3, callback=lambda _: counts.append(waits.total())
        )
        method(FLAT.to(device))
    assert counts[2] - counts[1] == 1, waits


@pytest.mark.parametrize("kind", ["affine+mass", "bspline+mass"])
def test_a_training_step_never_waits(kind):
    with elsewhere() as device:
        scan = FLAT.to(device)
        motion = random_motion(FLAT.grid, kind).to(device)
        image = TEMPLATE.to(device).requires_grad_()
        frames = TEMPLATE.repeat(3, 1, 1).to(device)
        flow = torch.zeros(2, 2, 20, 20).to(device).requires_grad_()
        A = Projector(GEOMETRY, motion)
        art = losses.MotionART(scan, motion, image_weight=1)
        matching = losses.ElasticMatching(scan, image.detach(), motion)
        sequence = losses.OpticalFlow(scan, 3)
        for _ in range(2):
            waits.clear()
            loss = A.T(A(image)).sum() + art(image).total + matching().total + sequence(frames, flow).total
            loss.backward()
    assert not waits, dict(waits)


@pytest.mark.parametrize("motion_device", ["cpu", None])
@pytest.mark.parametrize("kind", ["rigid", "bspline+mass"])
def test_losses_and_layers_give_the_same_gradients(kind, motion_device, device):
    def gradients(device, motion_device):
        scan = FLAT.to(device)
        motion = random_motion(FLAT.grid, kind).to(motion_device)
        image = TEMPLATE.to(device).requires_grad_()
        priors = dict.fromkeys(PRIORS, 1)
        data = (losses.L1(), losses.Huber(1), losses.Poisson(100), losses.NCC())
        A = Projector(GEOMETRY, motion)
        total = tomoflow.least_squares(A, scan.projections, weight=10, prior=image).sum()
        for term in data:
            objective = losses.MotionART(scan, motion, data=term, blur=1, motion_weight=1, priors=priors)
            total = total + objective(image, views=torch.tensor([1, 5])).total
        return [part.cpu() for part in torch.autograd.grad(total, (image, motion.coefficients))]

    found = gradients(device, motion_device or device)
    on_cpu = gradients("cpu", "cpu")
    assert max(map(relative_error, found, on_cpu)) < 1e-3


def test_the_models_run(device):
    scan = FLAT.to(device)
    motion = random_motion(FLAT.grid, "mesh")
    network = PrimalDual(Projector(GEOMETRY, motion)).to(device)
    image, coefficients = NeuralScene(scan, 1.0).to(device)()
    found = network(scan.projections[None], motion.coefficients[None])
    (found.sum() + image.sum() + coefficients.sum()).backward()
    assert motion.coefficients.grad.device == device


def test_reports_take_a_result_on_the_device(device, tmp_path):
    with report.TensorBoard(tmp_path, frames=TEMPLATE[None], motion=PHANTOM.motion) as log:
        result = methods.sirt(FLAT.to(device), PHANTOM.motion, callback=log, **FEW)
        log.finish(result)
    report.write_html(result, tmp_path / "page.html")
    report.animate(result, tmp_path / "film.gif")
    assert (tmp_path / "film.gif").stat().st_size


def test_the_commands_take_a_device(device, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in (
        "demo --size 16 --views 12",
        "export demo.h5 --out frames.tif --times 0.5",
        "export demo.h5 --out fields.vti",
        "reconstruct scan.npz --method sirt --iterations 2 --checkpoint-every 0",
    ):
        assert cli.main(["simulate", "--size", "16", "--views", "12", "--force"]) == 0
        assert cli.main([*command.split(), "--device", str(device)]) == 0
    assert cli.main(["export", "demo.h5", "--force", "--device", "cuda:99"]) == 1
    assert "the device cuda:99 cannot be used" in capsys.readouterr().err
