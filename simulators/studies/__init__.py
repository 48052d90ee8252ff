"""The papers' case studies, run on Gridkeel's own code."""
