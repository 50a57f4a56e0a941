"""The library's errors and notices."""


class FimError(Exception):
    """Base of every error that the library raises for bad input or a failed solve."""


class IntegrationError(FimError):
    """CVODES could not reach the end of a pass. Searches catch this and try a shorter step."""


class SlidingError(IntegrationError):
    """The rates on both sides of a switch point back at it, so the model does not say how the motion goes on."""


class FimWarning(UserWarning):
    """A notice about something that the library did on the user's behalf."""
