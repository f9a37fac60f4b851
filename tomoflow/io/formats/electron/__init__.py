"""Tilt series from electron microscopes."""
