"""Sample times: from time stamps, with pauses, and moved to an even clock."""
