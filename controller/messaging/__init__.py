"""MQTT and its JSON messages."""
