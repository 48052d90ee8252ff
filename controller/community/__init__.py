"""What the members of an energy community do together."""
