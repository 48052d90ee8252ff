"""The site's state, and every decision that changes it. It does no I/O."""
