"""A balancing service provider: it plays a script over MQTT, and judges what comes back."""
