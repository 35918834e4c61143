"""What is made of a finished run: smoothed states and diagnostics."""
