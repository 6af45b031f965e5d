"""From the reports of one path to its verdicts."""
