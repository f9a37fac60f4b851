"""Algebraic reconstruction, view by view: Algorithms 1 and 2 of Jailin and Roux (2018)."""

from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import Problem
from tomoflow.methods.still.sart import swept
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.runtime.checks import Array


def art(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 2,
    nonnegative: bool = True,
    seed: int = 0,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Spreads each view's whole residual evenly along its rays: ART without a motion, and DynART with one.

    The paper backprojects in the deformed sample and then unwarps by the inverse displacement. That is
    the moving projector's transpose over its own coverage, so this is SART without relaxation.
    `seed` picks the order of the views.
    """
    problem = Problem(scan, motion)
    iterates = swept(problem, start, scan.geometry.views, 1, nonnegative, seed)
    return problem.solve("art", iterates, iterations, callback, nonnegative=nonnegative, seed=seed)
