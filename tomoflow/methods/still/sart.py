"""The simultaneous algebraic reconstruction technique (Andersen and Kak, 1984)."""

import torch
from torch import Tensor

from tomoflow.data.protocols import GOLDEN
from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import Iterates, Problem, interleaved, ray_weights
from tomoflow.motion import Motion
from tomoflow.operators.projection import Projection
from tomoflow.result import Callback, Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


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
    """SIRT's update from one subset at a time, by default one view. An iteration visits them all."""
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, but is {relaxation}")
    subsets = scan.geometry.views if subsets is None else checks.count(subsets, "subsets")
    problem = Problem(scan, motion)
    iterates = swept(problem, start, subsets, relaxation, nonnegative)
    return problem.solve(
        "sart",
        iterates,
        iterations,
        callback,
        relaxation=relaxation,
        subsets=subsets,
        nonnegative=nonnegative,
    )


def swept(
    problem: Problem, start: Array | None, subsets: int, relaxation: float, nonnegative: bool, seed: int = 0
) -> Iterates:
    problem.track(f := problem.start(start))
    yield from sweeps(problem.operator(), problem.measured, f, subsets, relaxation, nonnegative, seed)


def sweeps(
    A: Projection, p: Tensor, f: Tensor, subsets: int, relaxation: float, nonnegative: bool, seed: int = 0
) -> Iterates:
    """Updates `f` in place, visiting the subsets in an order that keeps successive ones far apart.

    `seed` picks where that order starts.
    """
    groups = interleaved(A.views, subsets)
    order = (
        ((torch.arange(len(groups), dtype=torch.float64) * GOLDEN + seed * 2**0.5) % 1)
        .argsort()
        .argsort()
        .tolist()
    )
    blocks = [(A.share.local(groups[index]), A[groups[index]]) for index in order]
    R, misfits = ray_weights(A), p.new_empty(len(p))
    while True:
        for views, block in blocks:
            misfit = p[views] - block(f)
            misfits[views] = torch.linalg.vector_norm(misfit.flatten(1), dim=1, dtype=torch.float64).to(p)
            _update(f, block, R[views] * misfit, relaxation)
            if nonnegative:
                f.clamp_(min=0)
        yield f, misfits


def _update(f: Tensor, block: Projection, weighted: Tensor, relaxation: float) -> None:
    """The coverage is found anew each time, since keeping it would take one image per subset."""
    correction, covered = block.T(torch.stack([weighted, torch.ones_like(weighted)]))
    floor = (1e-6 * covered.max()).clamp(min=torch.finfo(f.dtype).tiny)
    f.addcdiv_(correction, covered.clamp_(min=floor), value=relaxation)
