"""The rules and models of each market that a site sells in."""
