"""Times `tomoflow.register` beside elastix's B-spline registration, on volumes deformed by a known field."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import itk
import numpy as np
import tifffile
from scipy import ndimage

import tomoflow

NOISE = 0.05
RIM = 8
SPACING = 12


def deformed(volume: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fixed and moving images, each with its own noise, and the field: sines of up to 3 voxels."""
    random = np.random.default_rng(seed)
    voxels = np.indices(volume.shape, dtype=float)
    field = np.zeros_like(voxels)
    for component in field:
        for _ in range(3):
            waves = random.uniform(-1, 1, 3) * 2 * np.pi / volume.shape
            component += np.sin(np.tensordot(waves, voxels, 1) + random.uniform(0, 2 * np.pi))
    fixed = ndimage.map_coordinates(volume, voxels + field, order=5, mode="nearest")
    noises = NOISE * np.ptp(volume) * random.standard_normal((2, *volume.shape))
    return (fixed + noises[0]).astype(np.float32), (volume + noises[1]).astype(np.float32), field


def by_tomoflow(fixed: np.ndarray, moving: np.ndarray, optimiser: str) -> np.ndarray:
    return tomoflow.register(fixed, moving, optimiser=optimiser).displacement(1).numpy()


def by_elastix(fixed: np.ndarray, moving: np.ndarray, iterations: int) -> np.ndarray:
    """Its default B-spline settings on every core, with the metric of De Schryver et al. (2017)."""
    parameters = itk.ParameterObject.New()
    settings = parameters.GetDefaultParameterMap("bspline", 3, float(SPACING))
    settings["Metric"] = ["AdvancedNormalizedCorrelation", "TransformBendingEnergyPenalty"]
    settings["MaximumNumberOfIterations"], settings["WriteResultImage"] = [str(iterations)], ["false"]
    parameters.AddParameterMap(settings)
    images = [itk.image_from_array(image) for image in (fixed, moving)]
    _, found = itk.elastix_registration_method(*images, parameter_object=parameters)
    spline = found.GetParameterMap(0)
    origin, step, size = (
        np.array(spline[f"Grid{name}"], float)[::-1] for name in ("Origin", "Spacing", "Size")
    )
    nodes = np.array(spline["TransformParameters"], float).reshape(3, *size.astype(int))[::-1]
    field = nodes
    for axis, voxels in enumerate(fixed.shape):
        distance = np.abs((np.arange(voxels)[:, None] - origin[axis]) / step[axis] - np.arange(size[axis]))
        functions = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
        field = np.tensordot(field, functions, (1, 1))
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
    peers: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
        f"elastix, {count} iterations": partial(by_elastix, iterations=count) for count in flags.iterations
    }
    peers |= {name: partial(by_tomoflow, optimiser=name) for name in ("gauss-newton", "asgd")}
    for name, volume, material in (("snow", snow, snow > 0), ("foam", foam, foam > 0.5)):
        fixed, moving, field = deformed(volume, flags.seed)
        judged = material & np.pad(np.ones(np.array(volume.shape) - 2 * RIM, bool), RIM)
        for peer, register in peers.items():
            start = time.perf_counter()
            found = register(fixed, moving)
            seconds = time.perf_counter() - start
            error = np.sqrt(np.square(found - field).sum(0)[judged].mean())
            print(f"{name}, {peer}: {error:.4f} voxel in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
