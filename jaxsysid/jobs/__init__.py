"""Job files. Reached through the command line."""
