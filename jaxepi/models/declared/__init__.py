"""Models that are told as compartments and transitions."""
