"""A source's reports, from the spool to the broker."""
