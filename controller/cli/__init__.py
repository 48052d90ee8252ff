"""The `gridkeel` command."""
