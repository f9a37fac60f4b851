"""Priors on images and motions, and the scale of the noise that they are weighed against."""
