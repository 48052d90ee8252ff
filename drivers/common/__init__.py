"""What the drivers and the controller share: the error for bad input, and the reading of TOML files."""
