"""From the channels that a reader returns to a record."""
