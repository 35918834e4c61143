"""Numerical searches on the unit cube. They know no model, filter or record."""
