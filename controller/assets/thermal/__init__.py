"""Water heaters and air conditioners."""
