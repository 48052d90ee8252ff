"""The site's MIP: its formulation, the search for a solution, the independent check, and the fallback."""
