"""Where the images of a FITS file lie, what each one is, and its stored values."""
