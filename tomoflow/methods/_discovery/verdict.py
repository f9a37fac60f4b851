"""Says in plain words what the search chose, why, and how far to trust it."""

import math
from dataclasses import replace

from tomoflow.catalogue import RESULT
from tomoflow.losses.noise import estimate_noise
from tomoflow.methods._axis import axis_shadow
from tomoflow.methods._discovery.hypothesis import Hypothesis, is_drift
from tomoflow.methods._discovery.levels import Finding
from tomoflow.methods._discovery.measures import Movement, structure
from tomoflow.methods._discovery.spaces import is_flat
from tomoflow.methods._discovery.uncertainty import Errors
from tomoflow.result import Result, SequenceResult

STRUCTURED = 1.0
NOTABLE_TURN, NOTABLE_MASS = 0.5, 0.02


def judged(result: Result, finding: Finding, errors: Errors | None) -> Result:
    """With its verdict and flags, and converged only if its residual is clean."""
    noise, misfit = estimate_noise(result.scan.projections, 4), float(result.residual.square().mean().sqrt())
    numbers = {"noise": noise, "misfit": misfit, "structure": structure(result)}
    lines = {"Model": _model(result, finding), "Why": _why(finding), "Residual": _residual(numbers)}
    if result.motion is not None or isinstance(result, SequenceResult):
        movement = Movement(result)
        lines["Motion"] = _size(movement, numbers)
        lines["Uncertainty"] = _uncertainty(movement, numbers, errors)
    lines["Unseen"] = _unseen(result, finding)
    lines["Repeat with"] = flags = _flags(result, finding)
    if result.motion is not None and not result.converged:
        lines["Residual"] += " The motion was still changing at the last step."
    model = str(finding.best.hypothesis) if finding.kind == "motion" else finding.kind
    return replace(
        result,
        converged=result.converged and numbers["structure"] < STRUCTURED,
        verdict="\n".join(f"{name}: {text}" for name, text in lines.items()),
        settings=result.settings | {"flags": flags, "model": model},
        diagnostics=result.diagnostics | numbers,
        notes=tuple(
            note for note in result.notes if not note.startswith(("the residual is", "the motion was still"))
        ),
    )


def _model(result: Result, finding: Finding) -> str:
    hypothesis = finding.best.hypothesis
    if finding.kind == "jitter":
        return "the sample jitters rigidly from view to view."
    if isinstance(result, SequenceResult):
        sequence = f"{len(result.frames)} frames and a {result.settings['flow']} flow"
        return f"no one deforming image explains the scan, so it has {sequence}."
    axis = (
        f", about an axis at column {result.diagnostics['axis_column']:.2f}"
        if hypothesis.axis is not None
        else ""
    )
    if not hypothesis.names:
        return f"the sample is {'still' if finding.errors else 'taken to be still, untested'}{axis}."
    course = " and ".join(name.words() for name in hypothesis.names)
    if hypothesis.mixing is not None:
        course += f", by {len(hypothesis.law)} learned law{'s' * (len(hypothesis.law) > 1)}"
    course += ", keeping its mass" * hypothesis.conserve_mass
    return f"the sample {hypothesis.space.words()}, {course}{axis}."


def _why(finding: Finding) -> str:
    judge = finding.judge
    if not finding.errors:
        return "the scan has too few views or times to show a motion."
    power = float(judge.scan.projections.double().square().mean())
    ranked = sorted(finding.errors.items(), key=lambda item: -item[1])
    listed = ", ".join(
        f"{math.sqrt(max(error - judge.floor, 0) / power):.2%} as {name}" for name, error in ranked
    )
    return (
        f"a binned fit misses the views that it was not shown by {listed}. The freer model must win clearly."
    )


def _residual(numbers: dict[str, float]) -> str:
    size = (
        f"{numbers['misfit'] / numbers['noise']:.2f} times the noise"
        if numbers["noise"]
        else "the scan has no noise to compare it with"
    )
    if numbers["structure"] < STRUCTURED:
        return f"{size}, with no notable structure."
    return (
        f"{size}. Structure remains in it, from motion that the model lacks, faults of the detector "
        "or a sample wider than the view, so this has not converged."
    )


def _size(movement: Movement, numbers: dict[str, float]) -> str:
    (rms, largest), voxel = movement.sizes(), min(movement.result.grid.voxel_size)
    turn, mass = movement.turn(), movement.mass_change()
    numbers |= {"motion_rms": rms, "motion_largest": largest, "turn_degrees": turn, "mass_change": mass}
    text = f"{rms / voxel:.3g} voxels as a root mean square in the material, and up to {largest / voxel:.3g}."
    changes = [f"turns by {turn:.1f}°"] * (abs(turn) > NOTABLE_TURN)
    changes += [f"changes its mass by {mass:+.0%}, unless the beam drifted"] * (abs(mass) > NOTABLE_MASS)
    return text + f" From first to last, the sample {' and '.join(changes)}." * bool(changes)


def _uncertainty(movement: Movement, numbers: dict[str, float], errors: Errors | None) -> str:
    if errors is None:
        return "not estimated for a flow; optical_flow's samples give one for the frames."
    numbers["uncertainty"], (weakest, part) = movement.uncertainty(), movement.weakest(errors)
    total, part = (
        2 * value / min(movement.result.grid.voxel_size) for value in (numbers["uncertainty"], part)
    )
    return (
        f"±{_rounded(total)} voxels at 95%, if the model is about right. "
        f"The scan sees {weakest} least, to ±{_rounded(part)}."
    )


def _rounded(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def _unseen(result: Result, finding: Finding) -> str:
    hypothesis = finding.best.hypothesis
    if finding.kind == "jitter":
        unseen = ["each view's shift along its own rays, which is taken as none"]
    elif finding.kind == "flow":
        unseen = ["flow within even material, and along edges"]
    elif not finding.errors:
        unseen = ["any motion"]
    elif not hypothesis.names:
        unseen = [
            f"motion well below {finding.judge.factor:g} voxel{'s' * (finding.judge.factor > 1)}",
            "motion along the rays",
        ]
    elif is_drift(hypothesis):
        unseen = [
            "the shift along the rays at each time; the image does not depend on it, but a frame's place does"
        ]
    else:
        unseen = [
            "motion along the rays that departs from these laws",
            "motion within even material, which is interpolated",
        ]
    return "; ".join(unseen + ["motion out of the slices' plane"] * is_flat(result.grid)) + "."


def _flags(result: Result, finding: Finding) -> str:
    hypothesis, found = finding.best.hypothesis, result.diagnostics
    if finding.kind == "jitter":
        return "--method align"
    column = float(axis_shadow(result.scan.geometry)[0].mean())
    axis = f" --axis-column {column:.2f}" * (0 <= column <= result.scan.geometry.detector[-1] - 1)
    axis += f" --axis-tilt {found['axis_tilt_degrees']:.3f}" if "axis_tilt_degrees" in found else ""
    if isinstance(result, SequenceResult):
        steps = "" if len(result.frames) == len(result.times.unique()) else f" --steps {len(result.frames)}"
        return f"--method optical_flow --flow {result.settings['flow']}{steps}{axis}"
    return (_motion_flags(hypothesis) if hypothesis.names else "--method tv") + axis


def _motion_flags(hypothesis: Hypothesis) -> str:
    law = ",".join(map(str, hypothesis.names)) if hypothesis.mixing is None else f"from:{RESULT}"
    return (
        f"{hypothesis.space.flags(hypothesis.scan.grid)} --law {law}"
        + " --conserve-mass" * hypothesis.conserve_mass
    )
