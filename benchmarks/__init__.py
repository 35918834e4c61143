"""Measurements that the documentation quotes. Run each from the top folder, as `python -m benchmarks.NAME`."""
