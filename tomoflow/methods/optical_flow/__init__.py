"""A sequence of frames together with its optical flow (Burger et al., 2017)."""
