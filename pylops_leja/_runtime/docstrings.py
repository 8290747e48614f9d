"""The texts that several public docstrings share, and the decorator that puts them in.

As with SciPy's `doccer`, a line ``%(rng)s`` of a docstring becomes the text of that name. Indented
lines after it add what is special to that function.
"""

import re
import textwrap
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

T = TypeVar("T")

_SHARED = {
    "Q": """
        Q : array, sparse matrix or linear operator
            Real symmetric or complex Hermitian, and positive definite.
        """,
    "Q_for_f": """
        Q : array, sparse matrix or linear operator
            Real symmetric or complex Hermitian, with its spectrum where `f` is smooth: positive
            definite for a logarithm or a negative power, semi-definite for a root, and anything
            for ``"exp"`` or a whole power.
        """,
    "f": """
        f : {"log", "inv", "sqrt", "invsqrt", "exp"}, float or callable
            A name, a real power, or a function from an array of reals to as many reals that is
            smooth from the smallest eigenvalue to the largest. A callable may give NaN at zero
            itself, as ``x * np.log(x)`` does. It is also tried beyond the spectrum, unless you
            give an `interval`.
        """,
    "trace": """
        trace : {"auto", "hutchinson", "probing"}
            The probes, which are vectors of random signs. Those of ``"hutchinson"`` cover all
            rows, and those of ``"probing"`` one colour of a graph or grid at a time. ``"auto"``
            takes the cheapest.
        """,
    "trace_with_sketch": """
        trace : {"auto", "hutchinson", "probing", "hutch++"}
            The probes, which are vectors of random signs. Those of ``"hutchinson"`` cover all
            rows, and those of ``"probing"`` one colour of a graph or grid at a time. ``"hutch++"``
            first finds the dominant eigenvectors. ``"auto"`` takes the cheapest.
        """,
    "interval": """
        interval : (float, float) or callable, optional
            An interval that holds the spectrum, or `Gershgorin`, `Lanczos`, `ShiftInvert` or any
            callable that maps the matrix to one. By default it is estimated. If products
            contradict yours, ``method="auto"`` warns and estimates one, and a named method or
            fixed work raises `ValueError`. It is not used by an exact method, or with `nullspace`.
        """,
    "operator_interval": """
        interval : (float, float) or callable, optional
            An interval that holds the spectrum, or `Gershgorin`, `Lanczos`, `ShiftInvert` or any
            callable that maps `Q` to one. By default it is estimated. If a product shows
            eigenvalues outside, an estimated interval is widened, and one that you gave raises
            `ValueError`.
        """,
    "preconditioner": """
        preconditioner : str, None or (M, logdet_M)
            The work is done on ``M @ Q @ M.H``, which should be near a multiple of the identity.
            ``"auto"`` picks M by short trials, and None takes none. The kinds are ``"jacobi"``,
            ``"blocks"``, ``"fourier"``, ``"fsai"``, ``"pivoted-cholesky"`` and ``"deflation"``,
            and ``"+"`` joins them. A pair is a matrix or operator and its exact log|det M|, as
            `precondition` returns them.
        """,
    "tolerance": """
        atol, rtol : float, optional
            Stop once ``error <= max(atol, rtol * abs(value))``. Giving one sets the other to 0.
        """,
    "confidence": """
        confidence : float
            The probability that the truth lies within `error` of `value`.
        """,
    "work": """
        n_probes, degree : int, optional
            Fix the number of probes, or the degree of the polynomial (for ``"slq"``, the Lanczos
            steps). No tolerance is then in force unless you give one.
        """,
    "max_matvecs": """
        max_matvecs : int, optional
            The budget of products with one vector, at least 10. The default is between 20,000
            for a large matrix and a million for a small one.
        """,
    "nullspace": """
        nullspace : array of shape (n,) or (n, k), or "auto", optional
            A basis of the null space of a semi-definite Q. ``"auto"`` takes one constant vector
            for each connected component whose rows sum to zero.
        """,
    "dims": """
        dims : tuple of int, optional
            The grid on which the unknowns lie, for an operator that carries none. A grid lets a
            local operator be recovered as a sparse matrix, and allows the Fourier preconditioner.
        """,
    "operator_dims": """
        dims : tuple of int, optional
            The grid on which the unknowns lie, for a `Q` that carries none. The operator then
            takes arrays of that shape, and a local `Q` can be recovered as a sparse matrix.
        """,
    "assemble": """
        assemble : bool
            If False, an operator is used through its products only, and neither it nor a part of
            it, such as the G of ``G.H @ G + P``, becomes a matrix.
        """,
    "divided_differences": """
        divided_differences : {"integral", "taylor", "taylor-half"}
            How the polynomial's coefficients are computed. The integral is accurate at any degree.
            The Taylor series are those of Mbingui, Tambue and Karambal, scaled by the centre of
            the interval and by half its upper end.
        """,
    "rng": """
        rng : int or numpy.random.Generator, optional
            The source of the random numbers. An integer makes the result repeatable.
        """,
    "workers": """
        workers : int, optional
            Threads of the compiled kernel. The default is every core that the process may use,
            within a container's quota and ``OMP_NUM_THREADS``. The result does not depend on it,
            and an operator of your own is only ever called from the calling thread.
        """,
    "progress": """
        progress : bool
            Draw a progress bar.
        """,
    "name": """
        name : str
            The name that ``pylops.utils.describe`` shows.
        """,
    "pylops_trace": """
        neval : int, optional
            The number of probes. By default the work follows from the tolerance.
        method : {"explicit", "hutchinson", "hutch++", "na-hutch++"}, optional
            PyLops' names for the estimator. The first is exact, and the last is run as Hutch++.
        backend : {"numpy"}
            The library of the vectors. PyLops' other choices are refused.
        """,
    "autodiff_options": """
        **options
            Any keyword of ``pylops_leja.logdet``, and two for the gradient. The usual ones are:

            - `atol` and `rtol` bound the error of the value. The default is ``atol=0.1 * sqrt(n)``.
            - `grad_atol` and `grad_rtol` bound the root mean square of the gradient's error in each
              array of `params`. Without them the gradient takes up to four times the products of
              the value, and is exact if that suffices.
            - `rng` is an integer, a NumPy or torch generator, or a JAX key.
            - `max_matvecs` is the budget of products, for the value and the gradient apart.
            - ``method="cholesky"`` makes both exact.
        """,
    "refusals": """
        NotHermitianError, NotPositiveDefiniteError
            If the matrix is seen not to be what it must be.
        """,
    "shared_null_space": """
        NotPositiveDefiniteError
            If G and the regularisers are seen to share a null space.
        """,
    "lost_in_rounding": """
        numpy.linalg.LinAlgError
            If the smallest eigenvalues are lost in the rounding that a preconditioner magnifies,
            or the operator is no fixed linear map.
        """,
    "no_memory": """
        MemoryError
            If an exact `method` that you named does not fit in memory.
        """,
    "unconverged": """
        ConvergenceWarning
            If the budget or rounding keeps the error above the tolerance. The result then has
            ``converged=False``, and a larger `error` that still holds.
        """,
}
_PLACE = re.compile(r"^( *)%\((\w+)\)s$", re.MULTILINE)


def public(module: str = "pylops_leja") -> Callable[[T], T]:
    """Return a decorator that fills in a docstring, and names the module that users import from."""

    def decorate(item: Any) -> Any:
        # From Python 3.13, `help` names the module of each method that differs from its class's.
        members = vars(item).values() if isinstance(item, type) else ()
        for member in members:
            if isinstance(member, FunctionType) and member.__module__ == item.__module__:
                member.__module__ = module
        item.__module__ = module
        if item.__doc__:  # Python drops docstrings under -OO.
            item.__doc__ = _PLACE.sub(_shared_text, item.__doc__)
        return item

    return decorate


def _shared_text(place: re.Match[str]) -> str:
    indent, name = place.groups()
    return textwrap.indent(textwrap.dedent(_SHARED[name]).strip(), indent)
