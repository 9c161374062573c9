"""From cells to tables and matrices."""
