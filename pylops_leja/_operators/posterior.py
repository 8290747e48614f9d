"""The public `Posterior`: what follows from a fit, its summary, and its pickles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._backends import Block
from .._driver.keywords import Options, check_keywords
from .._driver.request import Request
from .._driver.system import System
from .._functions import Inverse, Logarithm, ScalarFunction
from .._inputs.inverse_problem import Choice, Given, checked_problem
from .._inputs.outputs import images, unknowns
from .._methods import table
from .._methods.posterior import verdict
from .._methods.posterior.evidence import log_evidence
from .._methods.posterior.fit import Fitted, Search
from .._methods.posterior.model import Model
from .._methods.sampling import gaussian_draws
from .._polynomials import Floats
from .._preconditioners import Preconditioned, refitted, reused
from .._runtime import arguments
from .._runtime.budget import MatvecBudget, OutOfBudget
from .._runtime.docstrings import public
from .._runtime.estimate import Estimate
from .._runtime.stored import VERSION, version_of
from .precision import precision_operator

#: The options that a pickle keeps.
_STORED_OPTIONS = ("preconditioner", "dims", "assemble", "workers", "progress")


@public()
class Posterior:
    """The Gaussian posterior of a linear inverse problem. `posterior` makes one.

    Its variances, samples and evidence share one set-up, and hold the noise and the weights at
    their fitted values. It pickles if its operators do.

    Attributes
    ----------
    mean : ndarray
        The best estimate of the model, in the shape of its grid. With pylops-mpi it is a
        ``DistributedArray``.
    noise : float
        The root mean square of ``Weight @ e``.
    weights : ndarray
        The weight of each regulariser in the prior's precision.
    epsRs : list of float
        The same weights, as ``pylops.optimization.leastsquares.regularized_inversion`` takes them.
    noise_range : (float, float)
        A range that holds the true noise with probability `confidence`, if the model is right. It
        covers the scatter of the data and that of the fit. A number that was given is both ends.
    weight_ranges : ndarray
        Such a row for each weight.
    Q : linear operator
        The posterior precision.
    nullity : int
        The dimension of the prior's null space, in real numbers. Unless it is 0, the evidence uses
        the pseudo-determinant. It is a float where it could only be estimated.
    mean_error : float
        An estimate of how far the solver has left `mean` from the exact mean: in posterior standard
        deviations, in the worst direction.
    converged : bool
        False if the budget ran out, or if the data do not fix a number. A warning has told which.
    matvecs : int
        The products with Gᴴ G that the fit and its mean took.

    See Also
    --------
    posterior : The function that makes one.
    pylops_leja.plot.posterior, pylops_leja.plot.evidence : Pictures of it.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import posterior
    >>> post = posterior(np.eye(2), [2.0, 4.0], noise=1.0, weights=[1.0])
    >>> post.mean.round(2), np.round(post.epsRs, 2)
    (array([1., 2.]), array([1.]))
    """

    def __init__(
        self, given: Given, model: Model, fitted: Fitted, M: Preconditioned | None
    ) -> None:
        self._given = given
        self._model = model
        self._options = model.options
        self._fitted = fitted
        self._M = M
        #: The calls of `sample` so far, each of which has its own random numbers.
        self._sample_calls = 0
        self.matvecs = model.budget.count
        self.mean = self._as_model(fitted.mean + model.problem.x0)
        self.noise = float(fitted.noise)
        self.weights = fitted.weights.copy()
        self.epsRs = np.sqrt(model.lambdas(fitted.noise, fitted.weights)).tolist()
        noise_range, *weight_ranges = verdict.ranges(fitted, model.options.request.confidence)
        self.noise_range = tuple(noise_range.tolist())
        self.weight_ranges = np.array(weight_ranges)
        self.nullity = model.nullity
        self.mean_error = math.sqrt(fitted.excess)
        self.converged = not verdict.flaws(fitted, self.matvecs)

    @public()
    def variance(
        self, A: Any = None, rtol: float = 0.1, *, max_matvecs: int | None = None, rng: Any = None
    ) -> Estimate:
        """Estimate the variance of each unknown, which is the diagonal of Q⁻¹.

        Parameters
        ----------
        A : array, sparse matrix or linear operator, optional
            Estimate the variances of ``A @ x`` instead, which are the diagonal of A Q⁻¹ Aᴴ. With
            ``A=G`` they are those of the predicted data, without the noise.
        rtol : float
            The relative error that is allowed, in the root mean square over the entries.
        %(max_matvecs)s
        rng : int or numpy.random.Generator, optional
            The source of the probes. By default they follow from the `rng` of the fit.

        Returns
        -------
        Estimate
            Its `value` and `error` are shaped as `mean`, or as the ``dimsd`` of `A`. With
            pylops-mpi they are flat, and hold the rows of this rank.

        Raises
        ------
        %(shared_null_space)s

        Warns
        -----
        %(unconverged)s

        See Also
        --------
        Posterior.sample : For the uncertainty of what is not linear in the unknowns.
        diag_funm : The variances for any precision.

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import posterior
        >>> post = posterior(np.eye(2), [2.0, 4.0], noise=1.0, weights=[1.0])
        >>> np.sqrt(post.variance().value).round(3)  # the standard deviations
        array([0.707, 0.707])
        """
        with self._serving(locals(), Inverse()) as system:
            problem = self._model.problem
            if A is not None:
                outputs = images(A, system.backend, self._options.assemble, problem.distribution)
            elif self._is_distributed:
                outputs = unknowns(system.backend, (len(self._model.space.entries.rows),))
            else:
                outputs = unknowns(system.backend, self._shape)
            return table.diagonal(system, outputs)

    @public()
    def sample(
        self,
        size: int | tuple[int, ...],
        *,
        tol: float = 1e-3,
        max_matvecs: int | None = None,
        rng: Any = None,
    ) -> Any:
        """Draw models from the posterior.

        Parameters
        ----------
        size : int or tuple of int
            The number of independent draws, or the shape of an array of them.
        tol : float
            The error in every direction, relative to the standard deviation in that direction.
        max_matvecs : int, optional
            The budget of products with one vector, for all draws together. By default each draw has
            between 20,000 for a large problem and a million for a small one.
        rng : int or numpy.random.Generator, optional
            The source of the draws. By default each call gives new ones, in a sequence that
            follows from the `rng` of the fit.

        Returns
        -------
        ndarray
            Of shape ``(*size, *mean.shape)``. With pylops-mpi it is a list of ``DistributedArray``.

        Raises
        ------
        %(shared_null_space)s

        Warns
        -----
        ConvergenceWarning
            If the budget or the precision of the operators cannot reach `tol`.

        See Also
        --------
        Posterior.variance : The variance of each unknown.
        sample_gaussian : Draws for any precision.

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import posterior
        >>> post = posterior(np.eye(2), [2.0, 4.0], noise=1.0, weights=[1.0])
        >>> post.sample(5).shape
        (5, 2)
        """
        shape = arguments.shape("size", size)
        tol = arguments.number("tol", tol, below=1)
        if rng is None:
            rng = (self._options.request.seed, self._sample_calls)
            self._sample_calls += 1
        with self._serving(locals(), Inverse()) as system:
            draws = gaussian_draws(system, math.prod(shape), tol)
        model = self._model
        draws = draws + model.space.layout.from_rows(self._fitted.mean + model.problem.x0).T
        if self._is_distributed:
            from .distributed import nested

            return nested([model.problem.distribution.vector(rows) for rows in draws], shape)
        return draws.reshape(shape + self._shape)

    @public()
    def log_evidence(
        self, atol: float = 1.0, *, max_matvecs: int | None = None, rng: Any = None
    ) -> Estimate:
        """Estimate log p(y), with every constant, so that two models of the same y can be compared.

        A singular prior has the density 1 along its null space, so its pseudo-determinant is used.
        Compare only priors of the same `nullity`: otherwise the difference depends on the model's
        units.

        Parameters
        ----------
        atol : float
            The error that is allowed.
        %(max_matvecs)s
        rng : int or numpy.random.Generator, optional
            The source of the probes. By default they follow from the `rng` of the fit.

        Returns
        -------
        Estimate
            The `value` and its `error`. The data prefer the model with the higher value.

        Raises
        ------
        %(shared_null_space)s

        Warns
        -----
        %(unconverged)s

        See Also
        --------
        pylops_leja.plot.evidence : The evidence against one weight.

        References
        ----------
        MacKay (1992), "Bayesian interpolation".

        Examples
        --------
        >>> import numpy as np
        >>> from pylops_leja import posterior
        >>> post = posterior(np.eye(2), [2.0, 4.0], noise=1.0, weights=[1.0])
        >>> round(post.log_evidence().value, 2)
        -7.53
        """
        atol = arguments.number("atol", atol)
        with self._serving(locals(), Logarithm()) as system:
            result = log_evidence(self._model, system, self._fitted, self._M)
        return result.judged()

    @cached_property
    def Q(self) -> Any:
        """The posterior precision, as a linear operator."""
        return precision_operator(self, self._model, *self._terms_of_q)

    def _evidence_slopes(self, index: int, factors: Floats) -> Floats:
        """Return ∂log p / ∂log weight at these multiples of one weight, for a plot."""
        model = self._model
        with model.budget.renewed(), model.naming_singularity():
            # This sets the default limit of the renewed budget.
            self._request({}).on(model.data_term.backend)
            search = Search(model, Choice(self._fitted.noise, self._fitted.weights), M=self._M)
            try:
                search.start_from(self._fitted.mean)
                return search.slopes(index, factors)
            except OutOfBudget:
                raise RuntimeError("the solves for this picture do not fit the budget") from None

    # The shared set-up.

    @cached_property
    def _model(self) -> Model:
        """The terms of Q, opened again after a pickle was loaded."""
        options = self._options
        problem = checked_problem(self._given, options.dims, options.assemble)
        return Model(problem, options, MatvecBudget(None, options.progress))

    @property
    def _terms_of_q(self) -> tuple[Floats, float]:
        """λ, and the factor between H and Q."""
        model = self._model
        noise = self._fitted.noise
        factor = model.data_parts / (model.model_parts * noise**2)
        return model.lambdas(noise, self._fitted.weights), factor

    @cached_property
    def _system(self) -> System:
        system = System(None, self._model.normal(*self._terms_of_q), self._options, Inverse())
        if self._M is not None and self._M.name and system.backend.matrix is None:
            system.start = refitted(self._M.factors) or reused(self._M)
        return system

    def _request(self, given: dict[str, Any]) -> Request:
        """Return the request for a method's arguments, with the fit's confidence and seed."""
        own = self._options.request
        request = check_keywords({**given, "confidence": own.confidence}).request
        return replace(request, seed=own.seed) if given.get("rng") is None else request

    @contextmanager
    def _serving(self, given: dict[str, Any], f: ScalarFunction) -> Iterator[System]:
        request = self._request(given)
        model = self._model
        with model.budget.renewed(request.max_matvecs), model.naming_singularity():
            self._system.serve(request, f)
            yield self._system

    # The user's vectors.

    @property
    def _is_distributed(self) -> bool:
        return self._model.problem.distribution is not None

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._model.problem.dims or (self._model.space.entries.n,)

    def _as_model(self, rows: Block) -> Any:
        entries = self._model.space.layout.from_rows(rows)[:, 0]
        if self._is_distributed:
            return self._model.problem.distribution.vector(entries)
        return entries.reshape(self._shape)

    # Printing and pickling.

    def __repr__(self) -> str:
        weights = ", ".join(f"{weight:.4g}" for weight in self.weights)
        state = "" if self.converged else ", not converged"
        return f"Posterior(noise={self.noise:.4g}, weights=[{weights}]{state})"

    def __str__(self) -> str:
        level = f"{100 * self._options.request.confidence:g}%"
        names = [f"weight {k}" for k in range(len(self.weights))]
        names = ["noise", *(names if len(names) > 1 else ["weight"])]
        values = [self.noise, *self.weights]
        lines = [f"Posterior, from {self.matvecs:,} products"]
        ranges = [self.noise_range, *self.weight_ranges]
        for name, value, (low, high) in zip(names, values, ranges, strict=True):
            known = "given" if low == high else f"{level} range {low:.3g} to {high:.3g}"
            lines.append(f"  {name:<9} {value:<10.4g} ({known})")
        lines.append(f"  {'epsRs':<9} [{', '.join(f'{eps:.4g}' for eps in self.epsRs)}]")
        if self.nullity:
            count = (
                f"{self.nullity}" if isinstance(self.nullity, int) else f"about {self.nullity:.0f}"
            )
            lines.append(
                f"  The prior has nullity {count}, so the evidence uses a pseudo-determinant."
            )
        lines += [f"  Warning: {flaw}" for flaw in verdict.flaws(self._fitted, self.matvecs)]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        if "_model" in vars(self) and self._is_distributed:
            raise TypeError("a distributed Posterior cannot be pickled; keep its noise and weights")
        request = self._options.request
        own = {key: value for key, value in vars(self).items() if key[0] != "_" and key != "Q"}
        return {
            "version": VERSION,
            "given": self._given._asdict(),
            "options": {name: getattr(self._options, name) for name in _STORED_OPTIONS},
            "request": {"confidence": request.confidence, "seed": request.seed},
            "fitted": asdict(self._fitted),
            "sample_calls": self._sample_calls,
            "attributes": own,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state)
        self._given = Given(**state["given"])
        self._options = Options(Request(**state["request"]), **state["options"])
        self._fitted = Fitted(**state["fitted"])
        self._M = None
        self._sample_calls = state["sample_calls"]
        vars(self).update(state["attributes"])
