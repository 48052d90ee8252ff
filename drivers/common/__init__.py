"""What the drivers and the controller share: the error for bad input, TOML reading, and network endpoints."""
