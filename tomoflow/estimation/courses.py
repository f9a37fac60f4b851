"""Functions of time that the fit combines. Each is a row with one value per view, of mean 0 and RMS 1."""

import torch
from torch import Tensor

POLYNOMIALS = 3
SLOW = 7  # The courses that can pass for a change of the image: the polynomials and the first octave.


def courses(times: Tensor) -> Tensor:
    """(distinct times − 1, view): from slow to fast, first polynomials and then cosines."""
    distinct, rank = times.unique(return_inverse=True)
    orders = torch.arange(len(distinct), dtype=torch.float64)[:, None]
    functions = torch.cos(torch.pi * orders * (rank + 0.5) / len(distinct))
    if len(distinct) == 1:
        return functions[1:]
    centred = (times - times.mean()) / times.std()
    slowest = orders[: POLYNOMIALS + 1]
    functions[: len(slowest)] = centred**slowest
    return orthonormal(functions)[1:]


def view_courses(times: Tensor) -> Tensor:
    """(views − 1, view): the same for what may change from view to view, even where views share a time."""
    return courses(times.argsort(stable=True).argsort().double())


def orthonormal(rows: Tensor) -> Tensor:
    """Orthogonal rows of RMS 1, of which the first k span the same as the first k of `rows`."""
    return torch.linalg.qr(rows.T).Q.T * rows.shape[1] ** 0.5


def without(rows: Tensor, others: Tensor) -> Tensor:
    """`rows` less their parts along the `orthonormal` rows `others`."""
    return rows - rows @ others.T @ others / rows.shape[1]


def octaves(count: int) -> list[slice]:
    """The bands of so many courses: each polynomial alone, and then bands that double in width."""
    starts = list(range(min(POLYNOMIALS, count)))
    start = POLYNOMIALS
    while start < count:
        starts.append(start)
        start = 2 * start + 1
    return [slice(first, last) for first, last in zip(starts, [*starts[1:], count], strict=False)]
