"""A problem as a nonlinear programme, which both constrained solvers work on."""
