"""Why this router dropped packets: by the kernel's own reasons, or else by its counters."""
