"""The constrained solver that needs gradients alone."""
