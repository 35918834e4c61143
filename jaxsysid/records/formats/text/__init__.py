"""Delimited text: from bytes to a dialect, to a layout, to columns."""
