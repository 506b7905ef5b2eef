"""Finds a class by its name among those that this process has already defined. Nothing is imported."""

import sys


def find_class(module: str, name: str, identity: int | None = None) -> type | None:
    """Also finds a class that was defined inside a function.

    Of several with one name, it prefers the one whose `id` is `identity`, as after a fork, and then the newest.
    """
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if isinstance(found, type) and identity in (None, id(found)):
        return found
    classes: list[type] = [object]
    seen: set[int] = set()
    matches = []
    for known in classes:
        subclasses: list[type] = type.__subclasses__(known)
        for kind in subclasses:
            if id(kind) not in seen:
                seen.add(id(kind))
                classes.append(kind)
                if kind.__qualname__ == name and kind.__module__ == module:
                    matches.append(kind)
    return next((kind for kind in matches if id(kind) == identity), matches[-1] if matches else None)
