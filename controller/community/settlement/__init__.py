"""Members' bills: sharing keys, prices and reserve revenue."""
