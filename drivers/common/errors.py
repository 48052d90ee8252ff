"""The one error that users are meant to read."""


class InputError(Exception):
    """Something the user supplied is wrong. The message says what, where, and how to correct it."""
