"""The one joint fit of an image, its motion and the scanner's faults. Start reading in `fit.py`."""
