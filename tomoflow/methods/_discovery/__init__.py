"""The search for a model of a scan's motion, and the verdict on it."""
