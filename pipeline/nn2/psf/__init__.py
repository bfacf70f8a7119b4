"""The deep image of a patch, its stars, and the PSF of each epoch."""
