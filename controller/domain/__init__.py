"""What every layer speaks of: time, orders and awards, offers, plans, and the algebra of the MIP."""
