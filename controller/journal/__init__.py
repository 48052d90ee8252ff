"""SQLite: what happened, and what must survive a restart."""
