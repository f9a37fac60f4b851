"""The last stage: what was found, in numbers and in words."""
