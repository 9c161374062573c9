"""Epidemics on the graph itself, person by person."""
