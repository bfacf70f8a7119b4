"""The tables that people write: manifests, positions and pairs."""
