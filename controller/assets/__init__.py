"""One folder for each kind of device: its state, its planning model, and the power that it can take right now."""
