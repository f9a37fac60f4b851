"""An image together with a motion of a stated kind (Jailin and Roux, 2018)."""
