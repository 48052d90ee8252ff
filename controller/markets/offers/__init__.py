"""How much capacity and energy to bid, and at what price."""
