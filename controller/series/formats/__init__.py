"""The parts of the series reader: each format becomes a Sheet of text, from which times and values are read."""
