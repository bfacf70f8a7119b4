"""Fields and fake supernovae whose truth is known, and how well nn2 recovers it."""
