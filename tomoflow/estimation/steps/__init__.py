"""The parts of one Gauss-Newton step: the image, each block's variance, and the slow values."""
