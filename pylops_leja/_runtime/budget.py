"""The count of products, their budget, work in pieces, and the progress bar."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
#: A budget that no work reaches, and that is still an integer of 64 bits.
UNLIMITED = 2**62
#: A watcher is called again once the count has grown by this factor. A larger one lets work run
#: further past the point at which the watcher would have ended it.
_WATCH_RATIO = 1.1


#: Work in pieces. Before each piece it yields the modelled seconds of all that is left, and so lets
#: its caller turn to something cheaper. No clock is ever read.
Rounds = Generator[float, None, T]


def finish(rounds: Rounds[T]) -> T:
    """Do all the pieces, whatever they cost."""
    try:
        while True:
            next(rounds)
    except StopIteration as end:
        return end.value


class OutOfBudget(Exception):
    """The budget ended before there was any estimate."""


class MatvecBudget:
    """Counts products with one vector. As a context manager it closes its bar."""

    def __init__(self, limit: int | None = None, progress: bool = False) -> None:
        self.count = 0
        self.limit: float = limit or UNLIMITED
        self._bar: Any = None
        self._progress = progress
        self._watcher: Callable[[int], None] | None = None
        self._next_look = 0.0

    def __enter__(self) -> "MatvecBudget":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def renewed(self, limit: int | None = None) -> "MatvecBudget":
        """Count from zero again, for a further call on the same backends."""
        self.count = 0
        self.limit = limit or UNLIMITED
        self._next_look = 0.0
        return self

    @property
    def remaining(self) -> float:
        return self.limit - self.count

    @property
    def spare(self) -> float:
        """The products that one piece of set-up may take: half, so that the estimate has some."""
        return self.remaining // 2

    def require(self, products: float) -> None:
        """Raise `OutOfBudget` unless so many products are left."""
        if products > self.remaining:
            raise OutOfBudget

    @contextmanager
    def limited(self, products: float) -> Iterator[None]:
        """Lower the limit for a while, to so many more products."""
        whole = self.limit
        self.limit = min(whole, self.count + int(products))
        try:
            yield
        finally:
            self.limit = whole

    @contextmanager
    def watched(self, watcher: Callable[[int], None] | None) -> Iterator[None]:
        """Now and then tell `watcher` the count that products are about to reach. It may raise."""
        outer = self._watcher
        self._watcher = watcher
        try:
            yield
        finally:
            self._watcher = outer

    def hide(self) -> None:
        """Draw no bar. It would appear with the first product."""
        self._progress = False

    def add(self, products: int) -> None:
        """Count products that are about to be taken."""
        count = self.count + products
        if self._watcher is not None and count >= self._next_look:
            self._next_look = _WATCH_RATIO * count
            self._watcher(count)
        self.count = count
        if self._progress and self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(unit=" products", leave=False)
        if self._bar is not None:
            self._bar.update(products)

    def label(self, text: str) -> None:
        """Put a text beside the bar, which stands still during work that takes no products."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    def show(self, error: float, tolerance: float, products_ahead: float) -> None:
        """Put the state of the estimate on the bar."""
        if self._bar is not None:
            self._bar.total = int(min(self.count + products_ahead, self.limit))
            self.label(f"error {error:.3g}, goal {tolerance:.3g}")
