"""Reading TOML files and the values in them."""
