"""How far a point source reaches, in units of its FWHM."""

CORE_FWHM = 0.5
"""Half of its peak lies within this. A position that is so near is on the source."""
SAME_SOURCE_FWHM = 0.8
"""No fit tells two points apart that are closer."""
DISC_FWHM = 1.5
"""This holds nine tenths of its light."""
BLEND_FWHM = 3.0
"""Closer than this, two sources share light that a fit can see."""
HALO_FWHM = 5.0
"""Beyond this lies well under one per cent of a seeing-limited star."""
