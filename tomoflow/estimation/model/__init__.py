"""What the fit estimates, and how that gives the projections and their noise."""
