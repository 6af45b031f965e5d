"""How the machine's interfaces are stacked, and so to which listed one each frame belongs."""
