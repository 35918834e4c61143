"""What every model shares: the abstract classes, parameters by name, noise, checks and linearisation."""
