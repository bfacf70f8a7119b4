"""Catalogues of stars, from a file or from a server."""
