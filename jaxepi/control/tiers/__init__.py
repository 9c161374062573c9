"""Tiers of measures, and the counts that trigger them."""
