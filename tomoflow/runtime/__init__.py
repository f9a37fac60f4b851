"""Checks, atomic files, checkpoints, processes and their shares. Nothing here knows tomography."""
