"""What commands do without a daemon, from the site file alone."""
