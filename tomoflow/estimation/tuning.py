"""The constants that were set by trial, each with its reason. None depends on a scan's units."""

PASSBAND = 0.6
"""The share of the detector's frequencies that the fit compares. Finer detail shows how voxels differ from
the sample, and not how the sample moved."""

EDGE_SOFTNESS = 0.2
"""Image gradients below this share of the mean one are taken for noise, and larger ones for edges."""

SPARSITY = 2.0
"""The prior of a variance is proportional to variance^−SPARSITY. A block of one value then needs four
standard deviations of evidence. Without it, a third of the blocks that a scan does not need would stay."""

FALSE_EVIDENCE = 0.05
"""Voxels cannot mimic a motion exactly, even where a continuous image could. So where the image leaves less
than this share of a motion's squared effect unexplained, the rest does not count."""

SHARES = (0.3, 0.5, 0.2)
"""Of a motion's mean square, what is expected of the shift, the affine part and the smoothest bending. A
sample that moves at all seldom moves in one way only. Each finer band is smaller by that last factor."""

LATER_LAWS = 0.05
"""The mean square that is expected of each further law of time, over that of the law before."""

PLAIN_LAW = 0.8
"""A learned course in time is taken for a wave or a jump if that explains this share of it. Breathing with
rests reaches 0.9. At 0.6 a single swell is taken for a wave, and comes out worse."""

RESPONSE_FREEDOM = 16.0
"""The largest variance of beam hardening, over what its Jacobian alone would allow. The noise model takes
up part of that Jacobian. At 1, most of a laboratory scan's true hardening is left in."""

MOMENTUM = 0.7
"""The share of the last step that is repeated. Steps fall short in what the scan barely sees."""

NEGLIGIBLE = 0.02
"""A motion below this share of a level's voxel is within the bias of interpolation."""

SLIGHT_BEND = 0.15
"""In voxels. Up to so much bending, only the residual is taken along bent rays, and its derivatives along
straight ones. That changes the steps a little, and hardly where they end."""

SETTLED = 0.06
"""A level ends on a round that moves the sample by less than this share of its voxel. The next would gain
about a third of that."""

HARMLESS = 0.1
"""An RMS error of the motion, in voxels at full size, that costs the finest detail 5% of its contrast."""

BINNED_MODEL_ERROR = 3e-4
"""Of the largest line integral: what a binned model misses even without noise."""

OUTLYING = 6.0
"""A pixel is a fault beyond so many standard deviations, which noise reaches once in 10⁷ pixels. A view is
weighed down beyond so many times the usual variance."""

HIDDEN_SHIFT = 0.17
"""In voxels of the finest level: the shift that the intervals allow for wherever the scan cannot see it."""

HALF_TURN_ERRORS = 2.0
"""The true errors over the posterior's, where no ray is measured twice. The fit can then settle on a
wrong motion, which the curvature about it does not show."""
