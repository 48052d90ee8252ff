"""A community's month: its settlement from the journal, and the members' statements."""
