"""The best calendar of tiers, and the best thresholds for them."""
