"""At a node: from its interfaces' packets to its report."""
