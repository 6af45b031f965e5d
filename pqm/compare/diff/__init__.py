"""Finding and saving the very packets that differ."""
