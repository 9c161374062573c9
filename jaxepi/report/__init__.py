"""Figures and pages, drawn from result datasets."""
