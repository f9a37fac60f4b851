"""What any tilt series needs beside its images: the angles, their order in time, and the tilt axis."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomoflow import preprocess
from tomoflow.io.formats.electron.mdoc import Mdoc
from tomoflow.io.formats.raw import Raw
from tomoflow.io.lists import read_angles
from tomoflow.io.setup import Setup, stated_angles, states_angles
from tomoflow.io.stacks import SAMPLED_PIXELS, Stack, UnusableError
from tomoflow.io.text import beside

# How many views are read to guess the tilt axis.
MIN_AXIS_VIEWS = 4
MAX_AXIS_VIEWS = 80


def completed(raw: Raw, path: Path, stated: Setup) -> Raw:
    """Adds what lies beside the stack at `path`: a list of angles, and SerialEM's `.mdoc`.

    The angles in a list override those in `raw`, and the `.mdoc`'s serve where there are no others.
    """
    setup = raw.setup
    notes = list(raw.notes)
    stamps = raw.stamps
    views = len(raw.frames)

    angle_file = beside(path, f"{path.stem}.tlt", f"{path.stem}.rawtlt")
    if angle_file is not None and not states_angles(stated):
        listed, list_notes = _listed_angles(angle_file, path, views)
        setup = replace(setup, angles=listed)
        notes += list_notes

    mdoc = None
    mdoc_file = beside(path, f"{path.name}.mdoc", f"{path.stem}.mdoc")
    if mdoc_file is not None:
        known = stated.over(setup)
        angles = stated_angles(known, views)[0].numpy() if states_angles(known) else None
        try:
            mdoc = Mdoc.read(mdoc_file).of_stack(views, angles)
        except UnusableError as error:
            if angles is None:
                raise
            notes.append(f"did not apply {mdoc_file.name}, so the order in time is unknown: {error}")
    if mdoc is not None:
        stamps = mdoc.stamps()
        if not states_angles(stated.over(setup)):
            setup = replace(setup, angles=mdoc.radians())
            notes.append(f"took the angles from {mdoc.path.name}")
        if setup.pixel_size is None:
            setup = replace(setup, pixel_size=mdoc.pixel_size(raw.frames.frame_shape))
    if not (states_angles(setup) or states_angles(stated)):
        raise FileNotFoundError(
            f"{path} holds no angles, and there is no {path.stem}.tlt, {path.stem}.rawtlt or "
            f"{path.name}.mdoc beside it; name the list of angles"
        )

    if stated.tilt_axis is None:
        # An aligned stack has been turned since the microscope wrote its .mdoc.
        degrees = None if mdoc is None or path.suffix.lower() == ".ali" else mdoc.axis_degrees
        axis, axis_note = _tilt_axis(raw.frames, degrees)
        setup = replace(setup, tilt_axis=axis)
        notes.append(axis_note)
    return replace(raw, setup=setup, notes=tuple(notes), stamps=stamps, is_electron=True)


def _listed_angles(angle_file: Path, stack: Path, views: int) -> tuple[np.ndarray, list[str]]:
    angles, notes = read_angles(angle_file)
    if len(angles) != views:
        raise UnusableError(
            f"{angle_file} lists {len(angles)} angles, but {stack.name} has {views} images; "
            "mend the list or move it away"
        )
    return angles, notes


def _tilt_axis(frames: Stack, degrees: float | None) -> tuple[str, str]:
    """'x' or 'y', and a note. It is the nearer to the stated `degrees` from y, or else is guessed."""
    if degrees is None:
        axis = _guess_tilt_axis(frames)
        return (
            axis,
            f"took the tilt axis to run along {axis} in the images; if it does not, give the tilt axis",
        )
    quarter_turns = round(degrees / 90)
    axis = "x" if quarter_turns % 2 else "y"
    rest = abs(degrees - 90 * quarter_turns)
    return axis, (
        f"the .mdoc's tilt axis angle is {degrees:g}°: took the axis to run along {axis}, "
        f"and left the other {rest:.3g}° to reconstruct"
    )


def _guess_tilt_axis(frames: Stack) -> str:
    """'x' or 'y', from a sample of the views."""
    views = SAMPLED_PIXELS // math.prod(frames.frame_shape)
    views = min(max(views, MIN_AXIS_VIEWS), MAX_AXIS_VIEWS)
    images = frames.read(frames.spread_indices(views)).astype(np.float32)
    return "x" if preprocess.axis_is_horizontal(np.nan_to_num(images)) else "y"
