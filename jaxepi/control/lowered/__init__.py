"""A problem in the form that solvers see: a start, a step, costs and limits, for each future."""
