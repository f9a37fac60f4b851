"""Objectives as modules, their priors, and the scale of the noise that those are weighed against."""

from tomoflow.losses.optical_flow import OpticalFlow
from tomoflow.losses.terms import Terms

__all__ = ["OpticalFlow", "Terms"]
