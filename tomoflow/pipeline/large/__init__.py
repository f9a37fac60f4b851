"""The parts of `slabs.py`, which reconstructs scans that do not fit in memory."""
