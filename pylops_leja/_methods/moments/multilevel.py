"""Multilevel Monte Carlo for a trace: tr f(Q) = Σ_j c_j tr π_j(Q), each term from its own source.

The π_j are the orthonormal polynomials of the top sample's measure, so nearly all the variance is
in the low terms. The lowest come from exact traces, the next from many cheap probes of low degree,
and only the small terms that are left from the few probes of full degree. The levels are
independent, so their variances add (Hallman and Troester, 2021).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._error import safety
from ..._error.bar import ErrorParts, VarianceBound, miss_share, quantile, sampling_error
from ..._error.bracket import QuadratureBracket
from ..._functions import ScalarFunction
from ..._polynomials import TINY, Floats
from ..._polynomials.chebyshev import from_traces
from ..._spectrum import SpectralEnclosure
from . import tuning
from .sample import MomentSample


@dataclass(frozen=True)
class Level:
    """One source of tr π_0, …, tr π_degree."""

    kind: str
    mean: Floats
    #: replicates[j, draw, group], for the `share` of the colours that have more than one draw.
    replicates: Floats
    colours: int = 1
    #: The number of whole draws that would give the same variance.
    draws: float = math.inf
    share: float = 1.0
    vectors: int = 0
    #: Whether draws that agree are believed, since they are enough or the colours were guided.
    guided: bool = False
    #: Only in stored curves, whose levels could run in single precision: how far that moved `mean`.
    drift: Floats | None = None

    @property
    def degree(self) -> int:
        return len(self.mean) - 1

    @classmethod
    def of(cls, sample: MomentSample, bracket: QuadratureBracket, degree: int) -> "Level":
        values = bracket.jacobi.project(sample.moments, bracket.interval, degree)
        probes = sample.probes
        counts = np.maximum(sample.counts, 1)
        shares = sample.sizes / probes.size
        again = counts >= min(2, counts[0])
        return cls(
            probes.name,
            mean=values.sum(axis=1) @ (1 / counts),
            replicates=values[:, : counts[again].min(), again],
            colours=probes.size,
            draws=math.inf if probes.name == "exact" else float(1 / (shares @ (1 / counts))),
            share=float(shares @ again),
            vectors=sample.vectors,
            guided=bool(sample.guided or counts.min() >= safety.UNTIED_DRAWS),
        )


@dataclass(frozen=True)
class MultilevelTrace:
    """Levels in rising degree. Each gives the terms above the one before, and the top the rest."""

    bracket: QuadratureBracket
    top: Level
    confidence: float
    levels: tuple[Level, ...] = ()
    #: The size of the sketch that was projected out of the probes, which then vary in length.
    sketched: int = 0
    #: The least share of a random colouring's half-width that a few coloured draws may claim.
    floor: float = 0.0
    #: False in curves that were stored with no allowance for a missed eigenvalue beside a pole.
    guards_poles: bool = True

    @classmethod
    def of(
        cls,
        enclosure: SpectralEnclosure,
        sample: MomentSample,
        confidence: float,
        exact_traces: bool = False,
    ) -> "MultilevelTrace":
        """Return the trace by one sample, with tr Q and tr Q² if they are wanted and known."""
        backend = enclosure.backend
        interval = enclosure.interval
        draws = math.inf if sample.probes.name == "exact" else int(sample.counts.min())
        bracket = QuadratureBracket.from_moments(enclosure, sample.mean, draws, confidence)
        trace = cls(bracket, Level.of(sample, bracket, sample.steps - 1), confidence)
        in_range = 1e-140 < interval.gamma < 1e140  # tr Q² must neither overflow nor underflow.
        is_plain = backend.probe_weights is None
        if exact_traces and is_plain and sample.steps > 2 and in_range and backend.summary:
            summary = backend.summary
            moments = from_traces(backend.n, summary.diagonal.sum(), summary.squares, interval)
            exact = bracket.jacobi.project(moments, interval, min(2, sample.steps - 2))
            trace = replace(trace, levels=(Level("exact", exact, np.empty((0, 0, 0))),))
        return trace

    @property
    def steps(self) -> int:
        return self.bracket.steps

    @property
    def exact_degree(self) -> int:
        return self.levels[0].degree if self.levels and self.levels[0].kind == "exact" else 0

    @property
    def degree_limit(self) -> int:
        """The highest degree of a lower level."""
        return int(min(self.steps - 2, safety.LEVEL_DEGREE_SHARE * self.steps)) // 2 * 2

    @property
    def median(self) -> float:
        """The eigenvalue around whose value f(Q) is nearest to low rank."""
        nodes, weights = self.bracket.jacobi.gauss
        return float(nodes[np.searchsorted(np.cumsum(weights), weights.sum() / 2)])

    @property
    def lowest_node(self) -> float:
        """About the lowest node that is not the regularisation's, and continuous in Q.

        Nodes fade in between weights of 1/200 and 1/100 of an eigenvalue, into a smooth minimum.
        """
        nodes, weights = self.bracket.jacobi.gauss
        presence = np.clip(200 * weights / min(self.bracket.mass, 1.0) - 1, 0, 1)
        if not presence.any() or nodes[0] <= 0:
            return float(nodes[0])
        nodes = nodes[presence > 0]
        presence = presence[presence > 0]
        return float(nodes[0] * (presence**2 @ (nodes[0] / nodes) ** 8) ** (-1 / 8))

    def with_samples(self, samples: Sequence[MomentSample]) -> "MultilevelTrace":
        """Return a copy whose sampled lower levels are these."""
        levels = [Level.of(sample, self.bracket, 2 * sample.steps) for sample in samples]
        exact = self.levels[:1] if self.exact_degree else ()
        return replace(self, levels=(*exact, *levels))

    def coefficients(self, f: ScalarFunction) -> Floats:
        """Return c_j for each function."""
        nodes, vectors = self.bracket.jacobi.eigen
        return _times(f(nodes) * vectors[0], vectors.T)

    def parts(self, f: ScalarFunction, shift: float = 0.0) -> ErrorParts:
        """Return the Gauss rule's estimate of tr (f(Q) − shift), and its error."""
        top = self.top
        parts = self.bracket.parts(f)
        c = self.coefficients(f)
        c[:, 0] -= shift
        spread = np.hypot(self.unseen(f), self.unresolved(f, parts))
        parts = parts.plus(ErrorParts(-shift * top.mean[0], spread))
        done = 0
        for level in self.levels:
            terms = slice(done + 1, level.degree + 1)
            gain = c[:, terms] @ (level.mean[terms] - top.mean[terms])
            drift = 0.0 if level.drift is None else np.abs(c[:, terms] @ level.drift[terms])
            spread = self.spread(c, level, done)
            parts = parts.plus(ErrorParts(gain, spread, rounding=safety.DRIFT_MARGIN * drift))
            done = level.degree
        return parts.plus(ErrorParts(0.0, self.spread(c, top, done)))

    def spread(self, c: Floats, level: Level, above: int) -> Floats:
        """Return the half-width that a level has on its terms above a degree."""
        if level.kind == "exact":
            return np.zeros(len(c))
        if self.steps < 2:
            return np.full(len(c), np.inf)
        # Probes of varying length also scatter in the constant term.
        first = above if self.sketched else above + 1
        c = c[:, : level.degree + 1] * (np.arange(level.degree + 1) >= first)
        bound = self.variance_bound(c)
        values = np.tensordot(c, level.replicates, 1)
        spread = sampling_error(
            values, bound, self.confidence, level.colours, level.draws, level.share, level.guided
        )
        if self.floor and level.colours > 1 and level.draws < safety.TRUSTED_DRAWS:
            blind = bound.half_width(level.draws * level.colours, self.confidence)
            spread = np.maximum(spread, self.floor * blind)
        return spread

    def variance_bound(self, c: Floats) -> VarianceBound:
        """Estimate 2 tr g(Q)² for g = Σ c_j π_j, which the measure can even from a single probe."""
        _, vectors = self.bracket.jacobi.eigen
        mass = self.bracket.mass
        c = np.column_stack([c[:, 0] * math.sqrt(self.sketched / mass), c[:, 1:]])
        unit = np.abs(c).max(axis=1) + TINY
        shares = _times(c / unit[:, None], vectors[: c.shape[1]]) ** 2
        multiplicities = np.maximum(self.bracket.jacobi.gauss.weights, 1.0)
        squares = shares.sum(axis=1)
        fourth = (shares**2 / multiplicities).sum(axis=1)
        rank = squares**2 / np.maximum(fourth, TINY)
        return VarianceBound(unit * np.sqrt(2 * mass * squares), rank, self.top.draws)

    def unresolved(self, f: ScalarFunction, parts: ErrorParts) -> Floats | float:
        """Return the half-width from the eigenvalues' scatter around each Gauss node.

        No c_j shows it. It is of first order in that scatter where the width of the bracket is of
        second order, so it rules when one node stands for a whole cluster.
        """
        if self.top.kind == "exact":
            return 0.0
        width = np.maximum(parts.below + parts.above - parts.rounding, 0)
        leverage = f.leverage(self.bracket.jacobi.gauss.nodes)
        deviation = np.sqrt(2 * width / self.top.vectors) * np.sqrt(leverage)
        return quantile(safety.CLUSTER_FREEDOM, self.confidence) * deviation

    def unseen(self, f: ScalarFunction) -> Floats | float:
        """Return the allowance for an eigenvalue that a few sign probes may all have missed."""
        share = miss_share(self.top.draws) if self.top.colours == 1 else 0.0
        guarded = share and (f.grows_slowly or self.guards_poles)
        return share * self.bracket.extent(f) if guarded else 0.0

    def with_floor(self, f: ScalarFunction, spread: Floats, slack: float) -> "MultilevelTrace":
        """Return a copy whose `spread` is up to `slack` wider, if it rests on few coloured draws.

        What a good colouring leaves may be a single coupling, on which two draws agree half the
        time. So they are not trusted for a bar far narrower than was asked for.
        """
        blind = replace(self, floor=1.0).parts(f).spread
        room = np.sqrt(slack) * np.sqrt(slack + 2 * spread)
        return replace(self, floor=min(1.0, float(np.min(room / (blind + TINY)))))


def _times(rows: Floats, matrix: Floats) -> Floats:
    """Multiply, without waking the threads of BLAS between steps of the kernel."""
    small = len(rows) <= 2 or rows.size * matrix.shape[1] < tuning.SERIAL_PRODUCT
    return np.einsum("ij,jk->ik", rows, matrix) if small else rows @ matrix
