"""Speed, memory and quality figures. docs/contributors/benchmarks.md has the commands and the latest results."""
