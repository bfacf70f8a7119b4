"""A finder chart: the deep stack around a candidate, with offsets from nearby stars."""
