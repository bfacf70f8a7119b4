"""From stored values to a frame: its pixels, mask and variance."""
