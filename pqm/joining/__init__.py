"""How a machine joins a network and follows its controller. Nothing here does I/O."""
