"""Orders and awards, the baseline, and delivery."""
