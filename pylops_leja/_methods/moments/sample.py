"""Chebyshev moments zᴴ T_k(Q) z of probes z, for k up to twice the number of products.

The inner products ⟨w_j, w_j⟩ and ⟨w_j, w_{j+1}⟩ of the Newton–Léja recurrence are the moments of
the Newton basis on doubled nodes. A change of basis makes them modified moments, from which
Gauss rules can be computed stably. The recurrence is Algorithm 2 of Mbingui, Tambue and Karambal.

If Q = d I + N is bipartite, the probe P z whose odd rows have the other sign is as good as z. On an
interval about d it has the same even moments, and the opposite odd ones. So the mean over this
antithetic pair (Hammersley and Morton, 1956) costs nothing, and no two rows of opposite parity add
to its variance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._backends import Backend, Block, is_coarse
from ..._backends.recurrence import Recurrence
from ..._error import safety
from ..._polynomials import TINY, Floats
from ..._polynomials.chebyshev import from_doubled_newton
from ..._probes.blocks import Probes
from ..._spectrum import SpectralEnclosure
from . import tuning


@dataclass(frozen=True)
class MomentSample:
    """moments[k, draw, group], for groups of colours. The first groups may have more draws."""

    probes: Probes
    moments: Floats
    #: The draws of each group. `moments` is zero beyond them.
    counts: NDArray[np.int_]
    #: Whether the colours follow the entries of a matrix, and so keep strong couplings apart.
    guided: bool = False

    @classmethod
    def empty(cls, probes: Probes, steps: int) -> "MomentSample":
        groups = len(group_edges(probes)) - 1
        return cls(probes, np.zeros((2 * steps + 1, 0, groups)), np.zeros(groups, int))

    @property
    def steps(self) -> int:
        return len(self.moments) // 2

    @property
    def sizes(self) -> NDArray[np.int_]:
        return np.diff(group_edges(self.probes))

    @property
    def vectors(self) -> int:
        return int(self.sizes @ self.counts)

    @property
    def draws(self) -> float:
        return self.vectors / self.probes.size

    @property
    def mean(self) -> Floats:
        return self.moments.sum(axis=1) @ (1 / self.counts)

    @property
    def complete(self) -> bool:
        """Whether every colour has been drawn. A partial sample has only the first few."""
        return bool(self.counts.all())

    def shortened(self, steps: int) -> "MomentSample":
        return replace(self, moments=self.moments[: 2 * steps + 1])

    def _counts_for(self, draws: float) -> NDArray[np.int_]:
        edges = group_edges(self.probes)
        return np.ceil(draws - edges[:-1] / edges[-1] - 1e-9).astype(int)

    def wanted(self, draws: float) -> int:
        """Return the vectors that `extended` would run."""
        return int(self.sizes @ np.maximum(self._counts_for(draws) - self.counts, 0))

    def affordable(self, products: float) -> float:
        """Return the draws that so many more products buy, whole groups being run."""
        return (self.vectors + products // self.steps - self.sizes.max() + 1) / self.probes.size

    def extended(self, enclosure: SpectralEnclosure, draws: float) -> "MomentSample":
        """Return this sample with `draws` draws. A fraction is that share of the colours."""
        return self._with(enclosure, self._counts_for(draws))

    def partial(self, enclosure: SpectralEnclosure) -> "MomentSample":
        """Return two draws of a few colours, which tell the variance of the whole colouring."""
        first = np.arange(len(self.counts)) < tuning.PARTIAL_COLOURS
        return self._with(enclosure, np.where(first, 2, 0))

    def _with(self, enclosure: SpectralEnclosure, counts: NDArray[np.int_]) -> "MomentSample":
        """Run the vectors that are missing from `counts`, in blocks of consecutive ones."""
        counts = np.maximum(counts, self.counts)
        edges = group_edges(self.probes)
        draws = np.arange(counts.max())[:, None]
        wanted = np.repeat((self.counts <= draws) & (draws < counts), self.sizes, axis=1)
        newton = np.zeros((len(draws), len(counts), len(self.moments)))
        backend = enclosure.backend
        w = spare = np.empty((0, 0))
        runs = np.flatnonzero(np.diff(wanted.ravel(), prepend=False, append=False)).reshape(-1, 2)
        for start, stop in runs.tolist():
            for batch in backend.batches(stop - start):
                width = batch.stop - batch.start
                if w.shape[1] != width:
                    w = backend.empty(width)
                    spare = backend.empty(width)
                first = start + batch.start
                recurrence, weights = _begin(enclosure, self.probes, first, w, spare)
                draw, colour = np.divmod(first + np.arange(width), self.probes.size)
                cells = draw, np.searchsorted(edges, colour, "right") - 1
                np.add.at(newton, cells, (recurrence.advance(self.steps) * weights).T)
        moments = _chebyshev(np.moveaxis(newton, 2, 0), enclosure.is_mirrored)
        moments[:, : self.moments.shape[1]] += self.moments
        return replace(self, moments=moments, counts=counts, guided=backend.graph is not None)


def group_edges(probes: Probes) -> NDArray[np.int_]:
    """Return the first colour of each group, and then the number of colours."""
    if probes.name == "exact":
        return np.array([0, probes.size])
    if probes.size <= 2 * tuning.GROUPS:
        return np.arange(probes.size + 1)
    rest = np.linspace(tuning.GROUPS, probes.size, tuning.GROUPS + 1).round().astype(int)
    return np.append(np.arange(tuning.GROUPS), rest)


def least_draws(backend: Backend, colours: int) -> float:
    """Return the draws of a colouring that an error bar needs."""
    if backend.graph is None:
        return 2.0
    replicated = math.ceil(max(safety.LEAST_REPLICATED, safety.REPLICATED_SHARE * colours))
    return 1 + min(1, replicated / colours)


def take(enclosure: SpectralEnclosure, probes: Probes, steps: int, draws: float) -> MomentSample:
    """Return a sample from `steps` products with each vector."""
    return MomentSample.empty(probes, steps).extended(enclosure, draws)


def _chebyshev(newton: Floats, is_mirrored: bool) -> Floats:
    moments = from_doubled_newton(newton)
    if is_mirrored:
        moments[1::2] = 0
    return moments


def _begin(
    enclosure: SpectralEnclosure, probes: Probes, first: int, w: Block, spare: Block
) -> tuple[Recurrence, Floats | float]:
    """Start the recurrence on a block of probes. Also return the weights of their moments."""
    backend = enclosure.backend
    squares = probes.fill(w, first)
    if not is_coarse(backend.eps):
        return Recurrence(backend, enclosure.interval, w, spare, squares), 1.0
    w *= 1 + safety.DITHER * backend.layout.uniform((14, first), w.shape[1])
    recurrence = Recurrence(backend, enclosure.interval, w, spare)
    return recurrence, squares / np.maximum(recurrence.moments[0], TINY)


class Pilot:
    """One block of plain probes that stays in memory, so that its degree can grow."""

    def __init__(self, enclosure: SpectralEnclosure, probes: Probes, draws: int) -> None:
        self.probes = probes
        self.draws = draws
        self._is_mirrored = enclosure.is_mirrored
        empty = enclosure.backend.empty
        self._recurrence, self._weights = _begin(enclosure, probes, 0, empty(draws), empty(draws))

    def sample(self, steps: int) -> MomentSample:
        moments = _chebyshev(self._recurrence.advance(steps) * self._weights, self._is_mirrored)
        return MomentSample(self.probes, moments[:, :, None], np.array([self.draws]))
