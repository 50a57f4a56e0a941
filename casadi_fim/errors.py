"""The library's errors and notices."""


class FimError(Exception):
    """Base of every error that the library raises for bad input or a failed solve."""


class IntegrationError(FimError):
    """CVODES could not reach the end of a pass. Searches catch this and try a shorter step."""


class FimWarning(UserWarning):
    """A notice about something that the library did on the user's behalf."""
