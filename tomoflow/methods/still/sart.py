"""The simultaneous algebraic reconstruction technique (Andersen and Kak, 1984)."""

import torch
from torch import Tensor

from tomoflow.data.protocols import GOLDEN
from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import NEGLIGIBLE, Iterates, Problem, interleaved, ray_weights
from tomoflow.motion import Motion
from tomoflow.operators.projection import Projection
from tomoflow.result import Callback, Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array
from tomoflow.runtime.partition import UNDIVIDED, Partition

# How far each unit of the seed shifts the golden-ratio sequence that orders the subsets.
SHIFT_PER_SEED = 2**0.5


def sart(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 3,
    relaxation: float = 0.3,
    subsets: int | None = None,
    nonnegative: bool = True,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Reconstructs by applying the update of `sirt` to one subset of the views at a time.

    Args:
        scan: The projections, with their geometry and times.
        motion: The sample's known motion, or None for a still sample.
        iterations: The number of passes over all subsets.
        relaxation: The factor on each update, strictly between 0 and 2.
        subsets: The number of interleaved subsets. By default each view is a subset of its own.
        nonnegative: Whether to set negative values to zero after each update.
        start: The image to start from, of the grid's shape and in the image's units. Zeros by default.
        callback: Called with a `Progress` after each iteration.

    Returns:
        A result whose `image` has the grid's shape, in the projections' units per length. With a motion,
        it is the reference image. The `history` holds the relative residual of each iteration.

    Raises:
        ValueError: If `relaxation` is out of range, `iterations` or `subsets` is below 1, or `start` is
            not a finite image of the grid's shape.
    """
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, but is {relaxation}")
    subsets = scan.geometry.views if subsets is None else checks.count(subsets, "subsets")
    problem = Problem(scan, motion)
    iterates = sart_iterates(problem, start, subsets, relaxation, nonnegative)
    return problem.solve(
        "sart",
        iterates,
        iterations,
        callback,
        relaxation=relaxation,
        subsets=subsets,
        nonnegative=nonnegative,
    )


def sart_iterates(
    problem: Problem, start: Array | None, subsets: int, relaxation: float, nonnegative: bool, seed: int = 0
) -> Iterates:
    """Runs `sweeps` on a problem, with the image tracked for checkpoints."""
    image = problem.start_slab(start)
    problem.track(image)
    A = problem.operator()
    yield from sweeps(A, problem.measured, image, subsets, relaxation, nonnegative, seed, problem.partition)


def sweeps(
    A: Projection,
    p: Tensor,
    f: Tensor,
    subsets: int,
    relaxation: float,
    nonnegative: bool,
    seed: int = 0,
    partition: Partition = UNDIVIDED,
) -> Iterates:
    """Updates the image `f` in place, so that A f approaches the projections `p`.

    After each pass over the subsets, it yields `f` and the norm of each view's residual. With a
    `partition`, `f` is this process's slab, and A a map of slabs.
    """
    groups = interleaved(A.views, subsets)
    ordered = [groups[index] for index in _visiting_order(len(groups), seed)]
    blocks = [(A.share.local(views), A[views]) for views in ordered]
    weights = ray_weights(A)
    residual_norms = p.new_empty(len(p))
    while True:
        for views, block in blocks:
            residual = p[views] - block(f)
            norms = torch.linalg.vector_norm(residual.flatten(1), dim=1, dtype=torch.float64)
            residual_norms[views] = norms.to(p)
            _update(f, block, weights[views] * residual, relaxation, partition)
            if nonnegative:
                f.clamp_(min=0)
        yield f, residual_norms


def _visiting_order(count: int, seed: int) -> list[int]:
    """An order of the subsets that keeps successive ones far apart. `seed` picks where it starts."""
    positions = (torch.arange(count, dtype=torch.float64) * GOLDEN + seed * SHIFT_PER_SEED) % 1
    ranks = positions.argsort().argsort()
    return ranks.tolist()


def _update(
    image: Tensor, block: Projection, weighted_residual: Tensor, relaxation: float, partition: Partition
) -> None:
    """Adds one subset's backprojected residual to the image, divided by that subset's coverage.

    The coverage is computed anew each time, since keeping it would take one image per subset.
    """
    correction, covered = block.T(torch.stack([weighted_residual, torch.ones_like(weighted_residual)]))
    floor = (NEGLIGIBLE * partition.largest(covered)).clamp(min=torch.finfo(image.dtype).tiny)
    image.addcdiv_(correction, covered.clamp_(min=floor), value=relaxation)
