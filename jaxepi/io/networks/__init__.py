"""From cells to graphs."""
