"""Camera descriptions and survey tables that ship with nn2."""
