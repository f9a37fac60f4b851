"""Finds out from the scan alone how the sample moved. The work is done in `tomoflow.pipeline`."""

from tomoflow.data.scan import Scan
from tomoflow.methods.leading import led
from tomoflow.result import Callback, Result
from tomoflow.runtime.catalogue import FAULTS


@led
def discover(scan: Scan, axis_is_known: bool, iterations: int | None, callback: Callback) -> Result:
    """What `tomoflow.reconstruct` does without hints. If `axis_is_known`, the scan's own axis stays."""
    from tomoflow.pipeline.unaided import unaided

    faults = frozenset(FAULTS) - {"axis"} if axis_is_known else frozenset(FAULTS)
    return unaided(scan, faults, iterations, callback)
