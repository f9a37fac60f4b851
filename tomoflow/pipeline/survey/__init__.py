"""The first stage: what the projections show before anything is reconstructed."""
