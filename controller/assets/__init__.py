"""One module per kind of device: its planning model, and the power it can take right now."""
