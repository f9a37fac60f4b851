"""Chooses among the readings of each `Doubt` that a reader has raised."""

from torch import Tensor

from tomoflow.io.deciding.witness import Witness
from tomoflow.io.formats.raw import Doubt
from tomoflow.io.setup import Setup, states_angles
from tomoflow.methods.motion_art.axis_survey import DECISIVE

AXIS_PRECISION = 2.0  # Pixels, to which a few rows show the axis. Smaller misses count about alike.


def decided(
    doubt: Doubt, setup: Setup, stated: Setup, angles: Tensor, witness: Witness
) -> tuple[Setup, list[str]]:
    """The `setup` under the reading that fits best, and a note. What the user has `stated` is not doubted.

    The `angles` are those before any reversal.
    """
    changed = {name for reading in doubt.readings.values() for name, value in vars(reading).items() if value}
    is_stated = any(getattr(stated, name) is not None for name in changed)
    if is_stated or ("reverse" in changed and (states_angles(stated) or stated.beam == "parallel")):
        return setup, []

    setups = {name: reading.over(setup) for name, reading in doubt.readings.items()}
    usual = next(iter(setups))
    if len(setups) == 1:
        return setups[usual], [f"took {doubt.subject} {usual}"]
    if not witness.can_tell:
        return setups[usual], [f"took {doubt.subject} {usual}, untested for want of images"]

    misfits = {name: _misfit(tried, changed, angles, witness) for name, tried in setups.items()}
    best, runner_up, *_ = sorted(misfits, key=misfits.__getitem__)
    if misfits[best] >= DECISIVE * misfits[runner_up]:
        return setups[usual], [f"took {doubt.subject} {usual}; a coarse test on the images could not tell"]
    if best == usual:
        return setups[usual], [f"took {doubt.subject} {usual}, which the images confirm"]
    return setups[best], [f"took {doubt.subject} {best}, since the images fit that better than {usual}"]


def _misfit(setup: Setup, doubted: set[str], angles: Tensor, witness: Witness) -> float:
    """How badly the images suit a setup, by the measure that is keenest for the `doubted` settings."""
    if setup.reverse:
        angles = -angles
    if "centre_column" in doubted:
        measured = witness.axis_column(setup, angles)
        if measured is None or setup.centre_column is None:
            return AXIS_PRECISION
        return abs(setup.centre_column - measured) + AXIS_PRECISION
    if "centre_row" in doubted or setup.laminography:
        return witness.volume_misfit(setup, angles)
    return witness.sinogram_misfit(setup, angles)
