"""Place every frame on one pixel grid and one flux scale, from its list of sources."""
