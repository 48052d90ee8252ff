"""Estimates of each device's flexibility, after Khajeh, Firoozi and Laaksonen (2022)."""
