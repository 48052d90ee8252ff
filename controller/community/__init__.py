"""Sharing keys, bills, revenue shares and cooperative scheduling."""
