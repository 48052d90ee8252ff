"""Cooperative scheduling by I-EPOS: each home picks a plan so that the total is flat."""
