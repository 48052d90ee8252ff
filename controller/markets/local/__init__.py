"""Bid curves for a local flexibility market, after Rodrigues et al. (2024)."""
