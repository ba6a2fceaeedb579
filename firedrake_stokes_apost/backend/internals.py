"""Looks up the parts of Firedrake that a later release may move or drop.

Each caller has a way through the public interface for when the answer is None. The tests take those ways too.
"""

import importlib
from typing import Any


def find(owner: Any, path: str) -> Any | None:
    """The attribute with this dotted `path`, of an object or of the module named `owner`; None if there is none."""
    try:
        found = importlib.import_module(owner) if isinstance(owner, str) else owner
        for name in path.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError):
        return None
    return found
