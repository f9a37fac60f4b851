"""The methods that `reconstruct` and the command can run. Nothing here needs torch."""

KNOWING_MOTION = ("fbp", "art", "sart", "sirt", "cgls", "mlem", "tv")
FINDING_MOTION = ("joint", "dyntomo", "elastic")
"""In a basis and law of the user's choice."""
METHODS = (*FINDING_MOTION, "align", "optical_flow", "dvc_sart", *KNOWING_MOTION)

FAULTS = (
    "axis",
    "jitter",
    "angles",
    "beam",
    "rings",
    "hardening",
    "noise",
    "zingers",
    "blanks",
    "truncation",
)
"""Of a scanner, which `reconstruct` models unless it is told to ignore them."""

FLOWS = ("zero", "rigid", "steady", "smooth", "free")
SCHEMES = ("joint", "published")

RESULT = "RESULT.h5"
"""In a verdict's flags, stands for the file to which the result is saved."""

BEAMS = ("parallel", "fan", "cone")
SIGNALS = ("transmission", "integrals", "bright", "dark")
