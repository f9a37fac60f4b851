"""Filtered backprojection, and the removal of a known motion within it (Desbat et al., 2007)."""
