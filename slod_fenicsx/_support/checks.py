"""Checks of plain arguments. Each error names the argument and its value."""

import math
import numbers
import os
import reprlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .typing import Floats


def describe(value: object) -> str:
    """Return a value's repr, cut to fit in a message."""
    return reprlib.Repr(maxother=70, maxstring=200).repr(value)


def check_type(name: str, value: object, expected: type, source: str = "") -> None:
    """Refuse a value that is not an instance of ``expected``."""
    if not isinstance(value, expected):
        raise TypeError(f"{name} must be a {expected.__name__}{source}, got {describe(value)}")


def check_sources(name: str, value: Any) -> None:
    """Refuse anything but a list that is not empty."""
    if not isinstance(value, list | tuple) or not value:
        kind = ValueError if isinstance(value, list | tuple) else TypeError
        raise kind(f"{name} must be a list of one source or more, got {describe(value)}")


def check_integer(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but an integer of at least ``least``."""
    message = f"{name} must be an integer of at least {least}, got {describe(value)}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < least:
        raise ValueError(message)


def check_number(name: str, value: Any, least: float, *, strict: bool = False) -> None:
    """Refuse anything but a finite number of at least, or strictly above, ``least``."""
    bound = f" {'above' if strict else 'of at least'} {least:g}" if math.isfinite(least) else ""
    message = f"{name} must be a finite number{bound}, got {describe(value)}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not math.isfinite(value) or value < least or (strict and value == least):
        raise ValueError(message)


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {describe(value)}")


def check_option(name: str, value: object, known: Collection[str | None]) -> None:
    """Refuse a value that is not among the ``known`` ones."""
    if not (value is None or isinstance(value, str)) or value not in known:
        listed = ", ".join(map(repr, known))
        raise ValueError(f"{name} must be one of {listed}, got {describe(value)}")


def check_finite(name: str, values: Floats) -> None:
    """Refuse an array that holds a NaN or an infinity."""
    finite = np.isfinite(values)
    if not finite.all():
        raise ValueError(f"{name} must be finite everywhere, got {values[~finite].flat[0]}")


def as_real_array(name: str, value: Any) -> Floats:
    """Convert to an array of doubles, refusing strings, complex numbers, gaps and ragged lists."""
    if _has_masked_entries(value):
        raise ValueError(
            f"{name} must have no masked entries, got {describe(value)}; say what they stand for "
            "with numpy.ma.filled"
        )
    message = f"{name} must hold real numbers, got "
    try:
        array = np.asarray(value)
    except ValueError:
        raise TypeError(message + describe(value)) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(message + describe(value))
    return array.astype(np.float64, copy=False)


def _has_masked_entries(value: Any) -> bool:
    """NumPy drops a mask when it converts, and the fill values would pass for data."""
    if isinstance(value, list | tuple):
        return any(_has_masked_entries(each) for each in value if not isinstance(each, float))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def as_path(name: str, value: Any) -> Path:
    """Convert to a path."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a string or a Path, got {describe(value)}")
    return Path(value).expanduser()
