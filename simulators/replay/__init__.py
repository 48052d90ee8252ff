"""Closed-loop runs over recorded data, for several strategies side by side."""
