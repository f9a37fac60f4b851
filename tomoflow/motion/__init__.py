"""Motion as spatial bases times laws of time: u(x, t) = Σ law_k(t) · field_k(x).

- `motion.py`: `Motion`, which joins a basis, a law and their coefficients.
- `laws.py`: how a displacement varies in time. Start there to add a law.
- `bases.py`: how it varies in space. Start there to add a basis.
- `named.py`: the names by which the command knows the laws.
- `splines.py`: the spline functions that the bases and laws use.
- `deformation.py`: the forms in which a motion reaches the projector.
- `compensable/`: deformations that FBP removes exactly.
"""

from tomoflow.motion import bases, compensable, laws
from tomoflow.motion.motion import Motion

__all__ = ["Motion", "bases", "compensable", "laws"]
