"""Plans, rules and scenarios side by side, on the same futures."""
