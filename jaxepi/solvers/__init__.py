"""One file for each method, and the loop that they share."""
