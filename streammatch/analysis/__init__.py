"""What a run cost, what it could have cost, and how strategies compare."""
