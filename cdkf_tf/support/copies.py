"""Copies of objects that remember what they have worked out."""

import copy
import functools
from typing import Any, TypeVar

Thing = TypeVar("Thing")


def changed(thing: Thing, **attributes: Any) -> Thing:
    """A shallow copy with other attributes. Its cached properties are worked out anew."""
    other = copy.copy(thing)
    for name in list(vars(other)):
        if isinstance(getattr(type(other), name, None), functools.cached_property):
            del vars(other)[name]
    vars(other).update(attributes)
    return other
