"""The two kinds of picture that the notebooks draw."""

import matplotlib.pyplot as plt
from torch import Tensor


def show(images: dict[str, Tensor], signed: bool = False) -> None:
    """Side by side, on one scale: the first image's, or if `signed` one that holds them all."""
    figure, panels = plt.subplots(
        1, len(images), figsize=(2.6 * len(images) + 0.8, 2.8), dpi=70, layout="constrained"
    )
    limit = max(float(image.abs().max()) for image in list(images.values())[: None if signed else 1])
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        shown = panel.imshow(
            image.numpy(force=True), "RdBu_r" if signed else "gray", vmin=-limit * signed, vmax=limit
        )
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, shrink=0.8)
    plt.show()


def curves(values: dict[str, list[float]], label: str) -> None:
    panel = plt.subplots(figsize=(6, 2.8), dpi=70, layout="constrained")[1]
    for name, curve in values.items():
        panel.semilogy(curve, label=name)
    panel.set(xlabel="iteration", ylabel=label)
    panel.legend()
    plt.show()
