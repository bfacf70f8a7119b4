"""The search for what varies, in the differences of all pairs."""
