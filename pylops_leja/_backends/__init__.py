"""Turn any Q into one recurrence step on a block, with its inner products."""

from .base import Backend, Block
from .entrance import as_backend
from .meter import Meter

__all__ = ["Backend", "Block", "Meter", "as_backend"]
