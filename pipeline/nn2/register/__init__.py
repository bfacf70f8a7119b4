"""Sort frames into fields by their stars, and place each on its field's grid and flux scale. Start at `survey`."""
