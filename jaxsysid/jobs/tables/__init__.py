"""The tables of a job file, and the objects that they describe."""
