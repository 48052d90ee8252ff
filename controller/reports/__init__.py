"""Every table, page and outgoing message, filled from the controller's own types."""
