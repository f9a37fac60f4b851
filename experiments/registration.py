"""Times `tomoflow.register` beside elastix's B-spline registration, on volumes deformed by a known field."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import itk
import numpy as np
import tifffile
from scipy import ndimage

import tomoflow

from timing import timed

NOISE = 0.05  # As a share of the volume's range of values.
SINES = 3  # In each component of the field. Each has an amplitude of one voxel.
RIM = 8  # The voxels at each face that do not count towards the error.
NODE_SPACING = 12  # In voxels.
LEVELS = 3  # Of elastix's pyramid.
FOAM_THRESHOLD = 0.5  # A voxel above this is material.


def deformed(volume: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deforms a volume by a random sum of sines.

    Returns the fixed and the moving image, each with its own noise, and the field (3, z, y, x) in voxels.
    """
    random = np.random.default_rng(seed)
    voxels = np.indices(volume.shape, dtype=float)
    field = np.zeros_like(voxels)
    for component in field:
        for _ in range(SINES):
            wave_vector = random.uniform(-1, 1, volume.ndim) * 2 * np.pi / volume.shape
            phase = random.uniform(0, 2 * np.pi)
            component += np.sin(np.tensordot(wave_vector, voxels, 1) + phase)
    warped = ndimage.map_coordinates(volume, voxels + field, order=5, mode="nearest")
    noises = NOISE * np.ptp(volume) * random.standard_normal((2, *volume.shape))
    fixed = (warped + noises[0]).astype(np.float32)
    moving = (volume + noises[1]).astype(np.float32)
    return fixed, moving, field


def by_tomoflow(fixed: np.ndarray, moving: np.ndarray, optimiser: str) -> np.ndarray:
    """Returns the field (3, z, y, x) that `tomoflow.register` finds."""
    return tomoflow.register(fixed, moving, optimiser=optimiser).displacement(1).numpy()


def cubic_b_spline(distance: np.ndarray) -> np.ndarray:
    """Returns a node's weight at a `distance` from it, which is in node spacings and not negative."""
    return ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6


def by_elastix(fixed: np.ndarray, moving: np.ndarray, iterations: int) -> np.ndarray:
    """Returns the field (3, z, y, x) that elastix finds.

    It runs on every core, with its default B-spline settings and the metric of De Schryver et al. (2017).
    """
    parameters = itk.ParameterObject.New()
    settings = parameters.GetDefaultParameterMap("bspline", LEVELS, float(NODE_SPACING))
    settings["Metric"] = ["AdvancedNormalizedCorrelation", "TransformBendingEnergyPenalty"]
    settings["MaximumNumberOfIterations"] = [str(iterations)]
    settings["WriteResultImage"] = ["false"]
    parameters.AddParameterMap(settings)
    images = [itk.image_from_array(image) for image in (fixed, moving)]
    _, transform = itk.elastix_registration_method(*images, parameter_object=parameters)

    # elastix lists axes and components as (x, y, z), so each is reversed.
    spline = transform.GetParameterMap(0)
    origin = np.array(spline["GridOrigin"], float)[::-1]
    spacing = np.array(spline["GridSpacing"], float)[::-1]
    nodes = np.array(spline["GridSize"], float)[::-1].astype(int)
    field = np.array(spline["TransformParameters"], float).reshape(fixed.ndim, *nodes)[::-1]
    # Each pass replaces the first axis of nodes by a last axis of voxels.
    for axis, voxels in enumerate(fixed.shape):
        positions = (np.arange(voxels)[:, None] - origin[axis]) / spacing[axis]
        weights = cubic_b_spline(np.abs(positions - np.arange(nodes[axis])))
        field = np.tensordot(field, weights, (1, 1))
    return field


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds real/snow.tif and cases/foam_squeeze.truth.npz")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--iterations", type=int, nargs="+", default=[256, 1500], help="of elastix, per level"
    )
    flags = parser.parse_args()
    foam = np.load(flags.data / "cases/foam_squeeze.truth.npz")["frames"][0].astype(float)
    snow = tifffile.imread(flags.data / "real/snow.tif").astype(float)
    itk.ElastixRegistrationMethod  # noqa: B018  Loads the library before the clock starts.
    methods: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {}
    for iterations in flags.iterations:
        methods[f"elastix, {iterations} iterations"] = partial(by_elastix, iterations=iterations)
    for optimiser in ("gauss-newton", "asgd"):
        methods[optimiser] = partial(by_tomoflow, optimiser=optimiser)

    for name, volume, material in (("snow", snow, snow > 0), ("foam", foam, foam > FOAM_THRESHOLD)):
        fixed, moving, true_field = deformed(volume, flags.seed)
        interior = np.zeros(volume.shape, bool)
        interior[RIM:-RIM, RIM:-RIM, RIM:-RIM] = True
        for method, register in methods.items():
            field, seconds = timed(register, fixed, moving)
            squared_error = np.square(field - true_field).sum(0)
            rms = np.sqrt(squared_error[material & interior].mean())
            print(f"{name}, {method}: {rms:.4f} voxel in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
