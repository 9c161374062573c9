"""From a fit to what is to come, and scores of how well that was foreseen."""
