"""The daemon and the `gridkeel` command. docs/contributors/architecture.md has a map of the packages."""
