"""The daemon: it connects the engine to the devices, the broker, the solver process and the journal."""
