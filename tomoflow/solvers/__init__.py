"""Iterations that know no tomography."""
