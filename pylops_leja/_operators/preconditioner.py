"""The M that `precondition` returns, and the plain data that it pickles as."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from .._backends import Backend, Block
from .._backends.partition import RowPartition
from .._backends.real_form import RealPairs
from .._preconditioners import BuiltProduct, Preconditioned
from .._preconditioners.base import Factor
from .._preconditioners.blocks import BlockFactor
from .._preconditioners.factor import MatrixFactor
from .._preconditioners.low_rank import LowRankFactor
from .._preconditioners.scaling import Scaling
from .._preconditioners.spectral import SpectralFactor
from .._preconditioners.transforms import GridTransform
from .._runtime.docstrings import public
from .._runtime.stored import VERSION, version_of
from .action import labels
from .algebra import DualOperator

#: A factor is stored as one of these names and its fields. So to rename a field changes the format.
_FACTORS = {
    "scaling": Scaling,
    "matrix": MatrixFactor,
    "low-rank": LowRankFactor,
    "spectral": SpectralFactor,
    "blocks": BlockFactor,
}


class Built(BuiltProduct):
    """What the operators that `precondition` returns have in common."""

    def _adopt(self, built: Preconditioned, backend: Backend) -> dict[str, Any]:
        """Keep the factors, and return the attributes of the operator."""
        self.factors = built.factors
        self.layout = backend.layout
        self.kind = built.name
        self.matvecs = backend.budget.count
        dims = self.layout.vector_shape(backend.dims if np.prod(backend.dims) == backend.n else ())
        dtype = np.result_type(np.float64, *(factor.dtype for factor in built.factors))
        return {"dims": dims, "dimsd": dims, "dtype": self.layout.vector_type(dtype)}

    def _on_vectors(self, product: Callable[[Block], Block], x: Block) -> Block:
        """Apply a product to a copy in double precision, since the identity must return one too."""
        x = np.asarray(x)
        block = x.astype(np.result_type(x, np.float64)).reshape(len(x), *x.shape[1:] or (1,))
        return self.layout.from_rows(product(self.layout.to_rows(block))).reshape(x.shape)


@public()
class Preconditioner(Built, DualOperator):
    """An M that brings M Q Mᴴ near the identity, as a PyLops and SciPy linear operator.

    Get one from `precondition`, and do not construct it. It holds nothing of Q, and it pickles.

    Attributes
    ----------
    kind : str or None
        What was built, such as ``"jacobi+deflation"``. None stands for the identity.
    matvecs : int
        The products with Q that it took.

    See Also
    --------
    precondition : The function that makes one.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import precondition
    >>> M, logdet_M = precondition(np.diag([4.0, 16.0]), "jacobi")
    >>> M.kind, M @ np.ones(2)
    ('jacobi', array([0.5 , 0.25]))
    """

    def __init__(self, built: Preconditioned, backend: Backend) -> None:
        linear = not backend.layout.paired
        DualOperator.__init__(self, name="M", clinear=linear, **self._adopt(built, backend))

    def _matmat(self, X: Block, pool: Any = None) -> Block:
        return self._on_vectors(self.left, X)

    def _rmatmat(self, X: Block, pool: Any = None) -> Block:
        return self._on_vectors(self.right, X)

    _matvec = _matmat
    _rmatvec = _rmatmat

    def __getstate__(self) -> dict[str, Any]:
        own = {key: x for key, x in vars(self).items() if key not in ("factors", "layout")}
        return {
            "version": VERSION,
            "factors": [_stored(factor) for factor in self.factors],
            "paired": self.layout.paired,
            "flags": {"clinear": self.clinear, "forceflat": self.forceflat},
            "dtype": self.dtype.name,
            **labels(own),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state)
        dims, dimsd = state["dims"]
        declared = {"name": state["name"], "dtype": state["dtype"], **state["flags"]}
        DualOperator.__init__(self, dims=dims, dimsd=dimsd, **declared)
        unknowns = RowPartition(self.shape[0])
        self.layout = RealPairs(unknowns) if state["paired"] else unknowns
        self.factors = tuple(_restored(data, self.layout) for data in state["factors"])
        self.__dict__.update(state["attributes"])


def _stored(factor: Any) -> dict[str, Any]:
    data = {field.name: getattr(factor, field.name) for field in fields(factor)}
    data["type"] = next(name for name, kind in _FACTORS.items() if type(factor) is kind)
    data.pop("layout", None)
    if isinstance(factor, SpectralFactor):
        data.update(transform=asdict(factor.transform), dtype=factor.dtype.name)
    return data


def _restored(stored: dict[str, Any], layout: RowPartition) -> Factor:
    data = dict(stored)
    kind = _FACTORS[data.pop("type")]
    if kind is LowRankFactor:
        data.update(layout=layout)
    if kind is SpectralFactor:
        data.update(transform=GridTransform(**data["transform"]), dtype=np.dtype(data["dtype"]))
    return kind(**data)
