"""The counts under `[fit]`: what is fitted to them, and what a trigger rule takes from them."""
