"""Posteriors of linear inverse problems, and log-determinants, variances and samples from products.

Start with `posterior` for an inverse problem, or with `logdet` for a positive definite matrix or
operator. The modules `gallery`, `plot`, `jax` and `torch` have test problems, pictures and
automatic differentiation.
"""

import importlib as _importlib
import typing as _typing

from . import _cli  # noqa: F401 (it is first, so that the command answers Ctrl-C at once)
from ._api.curve import logdet_curve
from ._api.diagonal import diag_funm
from ._api.gradient import logdet_grad
from ._api.logabsdet import logabsdet
from ._api.logdet import logdet
from ._api.sampling import sample_gaussian
from ._api.trace_funm import trace_funm
from ._api.traces import hutchinson, hutchpp
from ._driver.intervals import Gershgorin, Lanczos, ShiftInvert
from ._operators import released as _released
from ._operators.curve import Curve
from ._runtime.errors import ConvergenceWarning, NotHermitianError, NotPositiveDefiniteError
from ._runtime.estimate import Estimate

#: The names that need PyLops, with their modules. They are loaded on first use, because PyLops
#: imports JAX, PyTorch and CuPy wherever it finds them, which takes seconds.
_LAZY = {
    "LejaFunctionOperator": "._api.function_operator",
    "LejaLogOperator": "._api.log_operator",
    "Posterior": "._operators.posterior",
    "Preconditioner": "._operators.preconditioner",
    "gallery": ".gallery",
    "posterior": "._api.posterior",
    "precondition": "._api.precondition",
}

if _typing.TYPE_CHECKING:
    from . import gallery
    from ._api.function_operator import LejaFunctionOperator
    from ._api.log_operator import LejaLogOperator
    from ._api.posterior import posterior
    from ._api.precondition import precondition
    from ._operators.posterior import Posterior
    from ._operators.preconditioner import Preconditioner
else:

    def __getattr__(name: str) -> _typing.Any:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module(_LAZY[name], __name__)
        return module if name == "gallery" else getattr(module, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY})


_released.install_stand_ins()

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "Curve",
    "Estimate",
    "Gershgorin",
    "Lanczos",
    "LejaFunctionOperator",
    "LejaLogOperator",
    "NotHermitianError",
    "NotPositiveDefiniteError",
    "Posterior",
    "Preconditioner",
    "ShiftInvert",
    "diag_funm",
    "gallery",
    "hutchinson",
    "hutchpp",
    "logabsdet",
    "logdet",
    "logdet_curve",
    "logdet_grad",
    "posterior",
    "precondition",
    "sample_gaussian",
    "trace_funm",
]
