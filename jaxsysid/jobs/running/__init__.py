"""Carry out a job, and write its folder."""
