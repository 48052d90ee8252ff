"""The process in which the daemon's MIPs are solved."""
