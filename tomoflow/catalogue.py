"""The methods that `reconstruct` and the command can run. Nothing here needs torch."""

KNOWING_MOTION = ("art", "sart", "sirt", "cgls", "mlem", "tv")
FINDING_MOTION = ("joint", "dyntomo")
"""In a basis and law of the user's choice."""
METHODS = (*FINDING_MOTION, "align", "optical_flow", "fbp", *KNOWING_MOTION)

FLOWS = ("zero", "rigid", "steady", "smooth", "free")
SCHEMES = ("joint", "published")
