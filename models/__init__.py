"""Trainable models on tomoflow's public interface. They are not installed: copy them, and change them."""
