"""Compiled loops of nn2: arrays in, arrays out."""
