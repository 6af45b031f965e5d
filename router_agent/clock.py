"""The agent keeps time by the monotonic clock, which a step of the wall clock leaves alone."""

import time

SECOND = 1_000_000_000
_LEAST_STEP = 500_000  # nanoseconds; two readings of the offset differ by less


def wall_offset() -> int:
    """Wall-clock minus monotonic nanoseconds, read again if the thread was held up meanwhile."""
    for _ in range(5):
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before < 200_000:
            break
    return wall - after


class ClockSteps:
    """Detects steps of the wall clock, for a reader of frames that the kernel stamps with it.

    A frame stamped before a step and read after it would seem early or late. One early frame is
    enough to lower a link's baseline, and so to show a rise in its delay for an hour.
    """

    def __init__(self, offset: int) -> None:
        self._offset, self._step, self._detected = offset, 0, 0

    def pending(self, offset: int, now: int, horizon: int) -> int:
        """The latest step, until all frames from before it have been read; then 0."""
        change, self._offset = offset - self._offset, offset
        if abs(change) >= _LEAST_STEP:
            self._step, self._detected = change, now
        return self._step if horizon <= self._detected else 0
