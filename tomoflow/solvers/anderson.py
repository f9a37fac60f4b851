"""Anderson's (1965) acceleration of a fixed-point iteration."""

from collections import deque

import torch
from torch import Tensor


class Anderson:
    """Remembers the last `depth` steps of x ← g(x), and jumps to the mix of them that should step least."""

    def __init__(self, depth: int) -> None:
        self.images: deque[Tensor] = deque(maxlen=depth + 1)
        self.steps: deque[Tensor] = deque(maxlen=depth + 1)

    def __call__(self, x: Tensor, image: Tensor) -> Tensor:
        """The next point, given that g(x) = image."""
        self.images.append(image.flatten().cpu().double())
        self.steps.append((image - x).flatten().cpu().double())
        if len(self.steps) == 1:
            return image
        steps, images = (torch.stack(list(past), 1).diff() for past in (self.steps, self.images))
        mix = torch.linalg.lstsq(steps, self.steps[-1][:, None], rcond=1e-4, driver="gelsd").solution
        return image - (images @ mix).reshape(image.shape).to(image)
