"""Frames onto the common grid, and a night's exposures into one epoch."""
