"""What the history stores, and the rules that derive it. No I/O."""
