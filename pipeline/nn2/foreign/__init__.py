"""Light that is on a frame and not in the sky: trails, and echoes of bright stars. And a PSF that jumps at a seam."""
