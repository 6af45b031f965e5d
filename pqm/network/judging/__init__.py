"""At the controller: from the nodes' reports to the network's verdict."""
