"""The one exception that users are meant to see."""


class InputError(ValueError):
    """A mistake in a user's files or settings. The message gives the cause and the cure."""
