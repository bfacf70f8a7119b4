"""Light curves from all pairs of images."""

__version__ = "0.1.0"
