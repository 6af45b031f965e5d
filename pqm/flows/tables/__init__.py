"""Tables of fixed size that hash each id to one cell in each of several rows."""
