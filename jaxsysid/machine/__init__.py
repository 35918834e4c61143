"""Spread work over cores, devices and processes, within a budget of memory. Private to the package."""
