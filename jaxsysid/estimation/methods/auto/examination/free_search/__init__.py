"""The search for the best free run, which also proposes signs and large delays."""
