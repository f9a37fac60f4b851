"""Lets the images decide what a file leaves open: the angles, and signs on which other readers disagree.

Under the right geometry, some still image explains the projections. Under a wrong one, none does.
"""
