"""The connection to the broker, and a handler for each topic."""
