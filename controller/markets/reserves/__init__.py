"""Reserves that have been sold: orders and awards, the baseline, delivery, and the ledger."""
