"""Objectives as modules, and the data terms and priors that they are built from."""

from tomoflow.losses.data import L1, L2, NCC, Huber, Poisson
from tomoflow.losses.objectives.elastic_matching import ElasticMatching
from tomoflow.losses.objectives.motion_art import MotionART
from tomoflow.losses.objectives.optical_flow import OpticalFlow
from tomoflow.losses.objectives.terms import Terms
from tomoflow.losses.priors import bending, elasticity, folding, temporal
from tomoflow.losses.scanner import ScannerFaults
from tomoflow.losses.variation import total_variation

__all__ = [
    "L1",
    "L2",
    "NCC",
    "ElasticMatching",
    "Huber",
    "MotionART",
    "OpticalFlow",
    "Poisson",
    "ScannerFaults",
    "Terms",
    "bending",
    "elasticity",
    "folding",
    "temporal",
    "total_variation",
]
