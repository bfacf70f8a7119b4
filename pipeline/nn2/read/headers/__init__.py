"""Typed metadata from a header: time, band, gain, zero point and WCS."""
