"""The method in which parameters are states."""
