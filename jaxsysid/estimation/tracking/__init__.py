"""Parameters through time."""
