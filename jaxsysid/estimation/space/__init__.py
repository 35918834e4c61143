"""Unknowns, their priors, and the unit cube in which searches work."""
