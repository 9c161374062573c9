"""The problem, its integration, its adjoints, and the geometry of its limits."""
