"""Alard–Lupton subtraction: the kernel basis, the stamps, the fit, and the difference images."""
