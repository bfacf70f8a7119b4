"""The constant sky: deep stacks, and the stars and galaxies on them."""
