"""What the pixels of one frame tell: sky, noise, gain, saturation, defects, sources and seeing."""
