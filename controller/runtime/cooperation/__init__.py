"""Cooperative scheduling between gateways, over MQTT."""
