"""Readers, the scenario file and results. Input is checked here, once."""
