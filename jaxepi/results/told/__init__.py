"""Forms of a plan that are easier to tell: in round numbers, or in a few phases."""
