"""Proof of delivery: what was offered, awarded, ordered, delivered and earned, recomputed from the journal."""
