"""Algebraic reconstruction, view by view: Algorithms 1 and 2 of Jailin and Roux (2018)."""

from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import Problem
from tomoflow.methods.still.sart import sart_iterates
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
    """Reconstructs by spreading each view's whole residual evenly along its rays.

    This is ART without a motion, and DynART with one. The paper backprojects in the deformed sample and
    then unwarps by the inverse displacement. That equals the moving projector's transpose divided by its
    own coverage, so the method is `sart` with a relaxation of 1.

    Args:
        scan: The projections, with their geometry and times.
        motion: The sample's known motion, or None for a still sample.
        iterations: The number of passes over all views.
        nonnegative: Whether to set negative values to zero after each update.
        seed: Picks the order of the views.
        start: The image to start from, of the grid's shape and in the image's units. Zeros by default.
        callback: Called with a `Progress` after each iteration.

    Returns:
        A result whose `image` has the grid's shape, in the projections' units per length. With a motion,
        it is the reference image. The `history` holds the relative residual of each iteration.

    Raises:
        ValueError: If `iterations` is below 1, or `start` is not a finite image of the grid's shape.
    """
    problem = Problem(scan, motion)
    iterates = sart_iterates(
        problem, start, subsets=scan.geometry.views, relaxation=1, nonnegative=nonnegative, seed=seed
    )
    return problem.solve("art", iterates, iterations, callback, nonnegative=nonnegative, seed=seed)
