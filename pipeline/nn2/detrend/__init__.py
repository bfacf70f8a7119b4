"""Raw frames to flat images. A single chip is a mosaic of one, whose header stands in for a description."""
