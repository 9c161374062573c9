"""Vector fields and their costates."""
