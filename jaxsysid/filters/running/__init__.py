"""The loop over a record, for one filter, a bank or replicates."""
