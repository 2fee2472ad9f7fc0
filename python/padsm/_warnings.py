"""Raises the library's warnings as Python warnings."""

import sys
import warnings


class PadsmWarning(UserWarning):
    """A warning about a setting, a file or a signal. The padsm command prints the same warnings."""

    __module__ = "padsm"


def warn(message: str) -> None:
    """Issues a warning, attributed to the user's line that called the package."""
    level = 2
    frame = sys._getframe()
    while frame.f_back and frame.f_back.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PadsmWarning, stacklevel=level)
