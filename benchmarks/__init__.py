"""Speed, memory and quality figures. docs/benchmarks.md has the commands and the latest results."""
