"""From the broker to stored verdicts."""
