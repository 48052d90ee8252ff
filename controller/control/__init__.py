"""The fast loop: a snapshot in, setpoints out."""
