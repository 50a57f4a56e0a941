"""The Kinect's timestamps on the computer's clock.

That is `time.perf_counter` throughout the rig. All processes share it, and it is fine on every system, whereas
`time.monotonic` ticks every 15.6 ms on Windows before Python 3.13.
"""

import math

TICK = 0.125e-3  # s
WRAP = 2**32


class FrameClock:
    """Keeps the camera's even spacing, and takes the offset from the frame that arrived soonest.

    Arrival times alone jitter with the computer's load, but no frame can arrive early. The times returned rise
    strictly, since each is the lesser of two that do: the arrival, and the timestamp plus the offset so far.
    """

    def __init__(self) -> None:
        self._timestamp: int | None = None
        self._ticks = 0
        self._offset = math.inf

    def time_of(self, timestamp: int, arrival: float) -> float:
        if self._timestamp is not None:
            self._ticks += (timestamp - self._timestamp) % WRAP
        self._timestamp = timestamp
        self._offset = min(self._offset, arrival - self._ticks * TICK)
        return self._ticks * TICK + self._offset
