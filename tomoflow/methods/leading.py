"""Lets a method that needs all views in one process run on a shared scan.

The first process gathers the scan and runs the method, so no decision can differ between the processes. The
others take their part of its large projections, and receive the result.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from tomoflow import backends
from tomoflow.backends import spreading
from tomoflow.data.geometry import Geometry
from tomoflow.data.scan import Scan
from tomoflow.motion import Motion
from tomoflow.result import Result
from tomoflow.runtime.shares import Share
from tomoflow.runtime.team import Team

Method = TypeVar("Method", bound=Callable[..., Result])


@dataclass(frozen=True)
class _Summary:
    """All of a result but the views of its scan, on the CPU."""

    without_scan: Result
    geometry: Geometry
    times: Tensor
    notes: tuple[str, ...]
    is_masked: bool
    dtype: torch.dtype

    @classmethod
    def of(cls, result: Result) -> "_Summary":
        scan = result.scan
        without_scan = replace(result, scan=None).to("cpu")  # type: ignore[arg-type]
        is_masked = scan.mask is not None
        return cls(without_scan, scan.geometry, scan.times, scan.notes, is_masked, scan.projections.dtype)


def led(method: Method) -> Method:
    """Makes a method, whose first argument is a whole scan, take a shared one too.

    All processes then call it alike, but only the first one's callback is used. Each gets the same result,
    with its own share of the result's scan.
    """

    @wraps(method)
    def on_any_scan(scan: Scan, *arguments: Any, **keywords: Any) -> Result:
        if scan.share.is_whole:
            return method(scan, *arguments, **keywords)
        # A law may hold a lambda, which cannot be sent with the result.
        laws = [value.law for value in (*arguments, *keywords.values()) if isinstance(value, Motion)]
        return _led_by_first(lambda whole: method(whole, *arguments, **keywords), scan, Team(laws))

    return cast(Method, on_any_scan)


def _led_by_first(method: Callable[[Scan], Result], scan: Scan, team: Team) -> Result:
    device = scan.projections.device
    gathered = scan.gathered()
    corrected: Scan | None = None  # The result's scan, which only the leader has.

    def work() -> _Summary:
        nonlocal corrected
        with backends.wrapping(partial(spreading.spread, team)):
            result = method(gathered.to(device))
        corrected = result.scan
        return _Summary.of(result)

    summary = team.lead(work) if team.rank == 0 else team.follow(partial(spreading.answer, team, device))
    views = summary.geometry.views
    share = scan.share if views == scan.geometry.views else Share.of(views)
    return replace(summary.without_scan.to(device), scan=_own_scan(corrected, summary, share).to(device))


def _own_scan(whole: Scan | None, summary: _Summary, share: Share) -> Scan:
    """This process's share of the `whole` scan, which is None in all but the first."""
    shape = summary.geometry.projection_shape
    projections = share.scattered(whole.projections if whole else None, shape, summary.dtype)
    mask = None
    if summary.is_masked:
        mask = share.scattered(whole.mask if whole else None, shape, torch.uint8)
    return Scan(projections, summary.geometry, summary.times, mask=mask, notes=summary.notes, share=share)
