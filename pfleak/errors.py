"""The exception family. Each message names the place, the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class PfleakError(Exception):
    """Base of every error that pfleak raises on purpose."""


class PipelineError(PfleakError, ValueError):
    """The pipeline description is missing, malformed or unphysical."""


class RecordError(PfleakError, ValueError):
    """A record cannot be read, or does not match the pipeline's sensors."""


class SettingError(PfleakError, ValueError):
    """An argument is unknown, out of range, or asks for more than the machine holds."""


class MethodError(PfleakError):
    """The chosen method lacks a sensor or an event that it needs."""


class FitError(PfleakError):
    """The record contradicts the pipeline description, so no position can be trusted."""


def suggestion(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """The sentence that follows "unknown name": the nearest known one, or else `otherwise` or all of them.

    >>> suggestion("lenght", ["length", "diameter"])
    "Did you mean 'length'?"
    """
    by_folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return otherwise or f"Choose from: {', '.join(by_folded.values())}."


def optional_library(
    name: str, purpose: str, error_type: type[PfleakError], extra: str = "all"
) -> ModuleType:
    """A library of an optional extra, or an error that says how to install it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise error_type(
            f"{purpose} needs the {error.name or name} package, of the extra pfleak[{extra}]. "
            f"Install it in a clone of pfleak: pip install '.[{extra}]'"
        ) from None
