"""An image together with a motion of a stated kind (Jailin and Roux, 2018).

The public functions:

- `joint.py`: `joint`, which finds the image and the motion together. Start here.
- `align.py`: `align`, which finds a rigid motion for each view.
- `dyntomo.py`: `dyntomo` and `pdvc`, the paper's own algorithms, with their stopping rules.

The fit behind `joint` and `align`:

- `coarse_to_fine.py`: the choice of levels, and the loop over them.
- `level.py`: the objective on one level, with its gradient, curvature and preconditioner.
- `gauss_newton.py`: Gauss-Newton steps on one level, and their stopping rule.
- `descent.py`: gradient steps on one level, in place of Gauss-Newton's.
- `derivatives.py`: the derivative of the projections by the motion's coefficients.
- `final_image.py`: the image at full size for the fitted motion, and the notes on the fit.

Particular motions:

- `jitter.py`: a rigid motion for each view as the unknown, and a first guess at it.
- `axis_model.py`: the rotation axis as the unknown.
- `axis_survey.py`: quick fits that show where the axis is and which way the scan turns.

The objective is `tomoflow.losses.MotionART`.
"""
