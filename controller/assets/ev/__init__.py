"""EV chargers, and the cars that use them."""
