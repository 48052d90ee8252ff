"""The site file's models. Nothing here runs."""
