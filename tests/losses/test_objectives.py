import pickle

import pytest
import torch

from tests.support import GEOMETRIES, angles, blob, random_motion, zeroed
from tomoflow import Geometry, Motion, Projector, Scan, losses, methods, phantoms
from tomoflow.motion import bases, laws

ALL_PRIORS = {"bending": 1.0, "elasticity": 2.0, "folding": 3.0, "temporal": 0.1}


def case(name="fan", kind="mesh"):
    """A random scan, motion and image on the geometry of that name."""
    geometry = GEOMETRIES[name]
    scan = Scan(torch.rand(geometry.projection_shape).double(), geometry)
    return scan, random_motion(geometry.grid, kind), torch.rand(geometry.grid.shape).double()


def objectives(name, kind):
    """A motion's coefficients, and two objectives as functions of the coefficients and the views."""
    scan, motion, image = case(name, kind)
    settings = {"weights": torch.rand(scan.projections.shape[1:]), "blur": 0.8, "priors": ALL_PRIORS}
    art = losses.MotionART(scan, motion, image_weight=0.1, motion_weight=0.5, **settings)
    matching = losses.ElasticMatching(scan, image, motion, **settings)
    return motion.coefficients, [lambda c, **views: art(image, c, **views), matching]


def test_the_default_is_the_paper_s_least_squares():
    scan, motion, image = case()
    objective = losses.MotionART(scan, motion)
    expected = (Projector(scan.geometry, motion)(image) - scan.projections).square().sum() / 2
    assert objective(image).numbers() == pytest.approx(
        {"objective": expected.item(), "data": expected.item()}
    )
    assert list(objective.parameters()) == [motion.coefficients]
    rigid = Motion(scan.grid, bases.Rigid(), laws.Linear())
    assert pickle.loads(pickle.dumps(losses.MotionART(scan, rigid)))


@pytest.mark.parametrize(("name", "kind"), [("fan", "bspline+mass"), ("cone", "mesh"), ("parallel", "rigid")])
def test_gradients_batches_and_mini_batches_are_right(name, kind):
    c, functions = objectives(name, kind)
    for objective in functions:
        assert objective(c).keys() >= {"data", *ALL_PRIORS}
        direction = torch.randn_like(c)
        (gradient,) = torch.autograd.grad(objective(c).total, c)
        quotient = (objective(c + 1e-8 * direction).total - objective(c - 1e-8 * direction).total) / 2e-8
        assert quotient.item() == pytest.approx(float((gradient * direction).sum()), rel=1e-4)

        both = objective(torch.stack([c, -c]))
        each = [objective(c), objective(-c)]
        for term in both.keys() - {"image_variation"}:
            assert both[term].item() == pytest.approx((each[0][term] + each[1][term]).item())
        views = GEOMETRIES[name].views
        singles = [objective(c, views=torch.tensor([view])).total.item() for view in range(views)]
        assert sum(singles) / views == pytest.approx(objective(c).total.item())


@pytest.mark.parametrize("by_weight", [False, True])
def test_masked_pixels_reach_neither_the_blur_nor_the_correlation(by_weight):
    scan, motion, image = case()
    valid = torch.arange(37) != 20
    p = Projector(scan.geometry, motion)(image).detach()

    def loss(projections, gain=1, **options):
        """The loss of a batch of two: the image, and the image times `gain`."""
        mask = None if by_weight else valid
        weights = valid if by_weight else 1.0
        scan = Scan(projections.where(valid, 1e3), GEOMETRIES["fan"], mask=mask)
        objective = losses.MotionART(scan, motion, weights=weights, **options)
        return objective(torch.stack([image, gain * image])).total.item()

    assert loss(p, blur=1) == pytest.approx(0, abs=1e-12)
    assert loss(2 * p + 10, gain=3, data=losses.NCC()) == pytest.approx(0, abs=1e-12)


def test_mini_batches_of_the_flow_objective_average_to_the_whole():
    scan = case()[0]
    objective = losses.OpticalFlow(scan, 3, data_weight=torch.rand(7) + 0.1)
    frames = torch.rand(3, *scan.grid.shape).double()
    flow = torch.rand(2, 2, *scan.grid.shape).double()
    singles = [objective(frames, flow, views=slice(view, view + 1)).total for view in range(7)]
    assert sum(singles) / 7 == pytest.approx(float(objective(frames, flow).total))


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize(
    "times", [torch.full((8,), 3.0), torch.linspace(0, 2, 8)], ids=["one state", "moving"]
)
def test_elastic_reports_the_module_s_terms(times, fit_scale):
    geometry = Geometry.parallel(angles(8, 120), (24, 24), 28)
    truth = Motion(geometry.grid, bases.Mesh(3), laws.Linear(), 0.3 * torch.randn(1, 2, 3, 3))
    phantom = phantoms.Phantom(blob, 22, truth)
    scan = phantom.scan(geometry, times, noise=0.01)
    gain = 2 if fit_scale else 1
    template = gain * phantom.frame(geometry.grid)
    result = methods.elastic(scan, template, zeroed(truth), fit_scale=fit_scale, iterations=2)
    priors = {"bending": result.settings["bending_weight"]}
    objective = losses.ElasticMatching(scan, template, result.motion, fit_scale=fit_scale, priors=priors)
    terms = objective().numbers()
    assert terms == pytest.approx({name: result.history[-1][name] for name in terms}, rel=1e-3)


@pytest.mark.parametrize(("method", "options"), [(methods.dyntomo, {"iterations": 2}), (methods.joint, {})])
def test_the_motion_art_loops_report_the_module_s_data_term(method, options):
    phantom, geometry = phantoms.shepp_drift(24, 20)
    reports = []
    method(phantom.scan(geometry, noise=0.01), zeroed(phantom.motion), callback=reports.append, **options)
    last = [report for report in reports if report.stage != "tv"][-1]
    found = last.estimate
    blur = 1.2 if method is methods.joint else 0
    expected = losses.MotionART(found.scan, found.motion, blur=blur)(found.image)["data"].item()
    assert last.values["data"] == pytest.approx(expected, rel=1e-4)
    terms = [last.values.get(name, 0) for name in ("data", "image_variation", "motion")]
    assert last.values["objective"] == pytest.approx(sum(terms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": torch.ones(3)}, "must broadcast"),
        ({"weights": -1.0}, "must not be negative"),
        ({"priors": {"smooth": 1}}, "one of bending"),
        ({"image_weight": -1}, "image_weight must be zero or positive"),
    ],
)
def test_bad_settings_are_named(options, message):
    scan, motion, _ = case()
    with pytest.raises(ValueError, match=message):
        losses.MotionART(scan, motion, **options)
