"""What an objective returns."""

from torch import Tensor


class Terms(dict[str, Tensor]):
    """An objective's weighted terms, by name."""

    @property
    def total(self) -> Tensor:
        first, *rest = self.values()
        return sum(rest, first)
