"""From a job's files to its records."""
