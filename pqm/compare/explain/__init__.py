"""From what was counted and examined to findings, observations and each link's verdict."""
