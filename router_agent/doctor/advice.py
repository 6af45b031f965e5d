"""What a check raises when it neither passes nor fails. `doctor` prints it as a note."""

from pqm.errors import PqmError


class Advice(PqmError):
    """Worth a look, though the agent would run."""
