"""The MIP: its algebra, its formulation, the solver process, the plan check and the fallback."""
