"""Reconstruction methods. Each takes a `Scan`, returns a `Result` and leaves its arguments unchanged."""

from tomoflow.methods import discover as discover
from tomoflow.methods.compensation.compensate import compensate
from tomoflow.methods.compensation.fbp import fbp
from tomoflow.methods.compensation.nearest_compensable import nearest_compensable
from tomoflow.methods.matching.dvc_sart import dvc_sart
from tomoflow.methods.matching.elastic import elastic
from tomoflow.methods.motion_art.align import align
from tomoflow.methods.motion_art.dyntomo import dyntomo, pdvc
from tomoflow.methods.motion_art.joint import joint
from tomoflow.methods.optical_flow.optical_flow import optical_flow
from tomoflow.methods.still.art import art
from tomoflow.methods.still.cgls import cgls
from tomoflow.methods.still.mlem import mlem
from tomoflow.methods.still.sart import sart
from tomoflow.methods.still.sirt import sirt
from tomoflow.methods.still.tv import tv

__all__ = [
    "align",
    "art",
    "cgls",
    "compensate",
    "dvc_sart",
    "dyntomo",
    "elastic",
    "fbp",
    "joint",
    "mlem",
    "nearest_compensable",
    "optical_flow",
    "pdvc",
    "sart",
    "sirt",
    "tv",
]
