"""Opening capture files and passing over their packets."""
