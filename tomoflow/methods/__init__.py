"""Reconstruction methods. Each takes a `Scan`, returns a `Result` and leaves its arguments unchanged."""

from tomoflow.methods import discover as discover
from tomoflow.methods.align import align
from tomoflow.methods.art import art
from tomoflow.methods.cgls import cgls
from tomoflow.methods.compensation import compensate
from tomoflow.methods.dvc_sart import dvc_sart
from tomoflow.methods.dyntomo import dyntomo, pdvc
from tomoflow.methods.elastic import elastic
from tomoflow.methods.fbp import fbp
from tomoflow.methods.joint import joint
from tomoflow.methods.mlem import mlem
from tomoflow.methods.nearest import nearest_compensable
from tomoflow.methods.optical_flow import optical_flow
from tomoflow.methods.sart import sart
from tomoflow.methods.sirt import sirt
from tomoflow.methods.tv import tv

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
