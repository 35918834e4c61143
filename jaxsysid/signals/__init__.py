"""Signal processing on plain arrays, on the host. Samples lie along the first axis. Private to the package."""
