"""The largest sizes that are accepted: far above real use, and refused at once rather than by running out of memory."""

from typing import NamedTuple

from casadi_fim.errors import FimError


class Limit(NamedTuple):
    most: int
    what: str
    remedy: str

    def check(self, count: float, name: str) -> None:
        """Call this before making anything of that size. `name` is the argument that asks for it."""
        if count > self.most:
            raise FimError(f"{name} comes to {count:,.0f} {self.what}, but the limit is {self.most:,}. {self.remedy}")


STARTS = Limit(10_000, "starts", "Use fewer; a few dozen usually find the best optimum.")
TRIALS = Limit(1_000_000, "trials", "Use fewer; a thousand give a spread to about 2%.")
SAMPLE_TIMES = Limit(5_000_000, "samples", "Thin or average them, or leave sample_times out to measure throughout.")
DOSES = Limit(100_000, "doses", "Give so frequent a dose as an input.")
HOLD_STEPS = Limit(20_000, "steps", "Hold the input for longer, or leave hold out for a continuous input.")
CSV_ROWS = Limit(5_000_000, "rows", "Lower the rate.")
SAVED_BYTES = Limit(100_000_000, "bytes", "Keep long records in a table, and read them with read_recording.")
