"""Times the projector beside ASTRA's CPU projector: 512² into 300 parallel views, in one run."""

import statistics
import time
from collections.abc import Callable

import astra
import numpy as np
import torch

from tomoflow import Geometry, Motion, Projector, backends
from tomoflow.motion import bases, laws

SIZE, VIEWS, COLUMNS, ROUNDS = 512, 300, 600, 7


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    angles = np.arange(VIEWS) * 2 * np.pi / VIEWS
    geometry = Geometry.parallel(angles, (SIZE, SIZE), COLUMNS)
    generator = torch.Generator().manual_seed(0)
    nodes = 15 * torch.randn(1, 2, 3, 3, generator=generator)
    motion = Motion(geometry.grid, bases.Mesh(3, extent=380), laws.Linear(), nodes).requires_grad_(False)
    still, moving = Projector(geometry), Projector(geometry, motion)
    image = torch.rand(SIZE, SIZE, generator=generator)
    projections = still(image)

    detector = astra.create_proj_geom("parallel", 1.0, COLUMNS, angles)
    peer = astra.OpTomo(astra.create_projector("linear", detector, astra.create_vol_geom(SIZE, SIZE)))
    work: dict[str, Callable[[], torch.Tensor]] = {
        "ASTRA forward": lambda: torch.from_numpy(peer.FP(image.numpy())),
        "ASTRA transpose": lambda: torch.from_numpy(peer.BP(projections.numpy())),
        "forward": lambda: still(image),
        "transpose": lambda: still.T(projections),
        "forward through a mesh": lambda: moving(image),
        "transpose through a mesh": lambda: moving.T(projections),
    }
    for name in ("forward", "transpose"):
        ours, theirs = work[name](), work[f"ASTRA {name}"]()
        difference = float((ours - theirs).norm() / theirs.norm())
        print(f"{name} differs from ASTRA's by {difference:.1e}")
        if difference > 1e-3:
            raise SystemExit("the two do not compute the same, so their times cannot be compared")

    # The contenders take turns, so that a slow spell of the machine falls on all of them.
    rounds = [{name: seconds(call) for name, call in work.items()} for _ in range(ROUNDS)]
    median = {name: statistics.median(timing[name] for timing in rounds) for name in work}
    print(f"{backends.available()[0]} lanes on {torch.get_num_threads()} threads; ASTRA uses one thread")
    for name, value in median.items():
        baseline = median["ASTRA transpose" if "transpose" in name else "ASTRA forward"]
        print(f"{name:26}{1000 * value:8.1f} ms{baseline / value:7.1f}×")


if __name__ == "__main__":
    main()
