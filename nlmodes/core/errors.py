"""The errors and warnings that nlmodes raises on purpose."""


class NlmodesError(Exception):
    """Base of every error raised on purpose. The message names the cause and a remedy.

    Examples
    --------
    >>> import nlmodes as nm
    >>> try:
    ...     nm.models.pendulum(L=-1)
    ... except nm.NlmodesError as error:
    ...     print(error)
    Parameter 'L' must be positive, not -1.
    """


class NlmodesWarning(UserWarning):
    """A result was returned, but it is less accurate or less complete than was asked for.

    Examples
    --------
    >>> import warnings
    >>> import nlmodes as nm
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", nm.NlmodesWarning)
    ...     run = nm.System.from_equations({"x": "x^2"}).simulate([0, 2], x0=[1])
    >>> print(caught[0].message)
    The simulation ended early: the step shrank to nothing at t = ...
    """
