"""The errors and warnings that nlmodes raises on purpose."""


class NlmodesError(Exception):
    """Base of every error raised on purpose. The message names the cause and a remedy."""


class NlmodesWarning(UserWarning):
    """A result was returned, but it is less accurate or less complete than was asked for."""
