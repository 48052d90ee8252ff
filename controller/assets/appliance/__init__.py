"""Deferrable appliances: loads on a relay that must run for a given time in a daily window."""
