"""A cache of the last few things that were made."""

from collections.abc import Callable, Hashable


class Recent[T]:
    """Keeps the values of the last ``count`` keys."""

    def __init__(self, count: int = 1) -> None:
        self._count, self._values = count, dict[Hashable, T]()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value of a key, from ``make()`` if it is new."""
        if key in self._values:
            self._values[key] = self._values.pop(key)
            return self._values[key]
        if len(self._values) == self._count:  # The oldest may be large, so it goes first.
            del self._values[next(iter(self._values))]
        self._values[key] = make()
        return self._values[key]

    def clear(self) -> None:
        """Forget all values."""
        self._values.clear()
