"""Run probes through the recurrence, and keep their Chebyshev moments."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends.recurrence import Recurrence
from .._interpolation.chebyshev import from_doubled_newton
from .._interpolation.points import Floats
from .._probes.blocks import Probes
from .frame import Frame

#: Colours are added up into this many groups, which is plenty for an estimate of variance.
_GROUPS = 64


@dataclass(frozen=True)
class Sample:
    """moments[k, draw, group], whose sum over the groups estimates tr T_k for each draw."""

    probes: Probes
    moments: Floats

    @property
    def steps(self) -> int:
        return len(self.moments) // 2

    @property
    def draws(self) -> int:
        return self.moments.shape[1]

    @property
    def vectors(self) -> int:
        return self.draws * self.probes.size

    @property
    def mean(self) -> Floats:
        return self.moments.sum(axis=2).mean(axis=1)

    def extended(self, frame: Frame, draws: int) -> "Sample":
        """Return this sample with more draws, `draws` in all."""
        more = _moments(frame, self.probes, self.steps, range(self.draws, draws))
        return replace(self, moments=np.concatenate([self.moments, more], axis=1))


def take(frame: Frame, probes: Probes, steps: int, draws: int) -> Sample:
    """Return a sample from `steps` products with each vector."""
    return Sample(probes, _moments(frame, probes, steps, range(draws)))


def _moments(frame: Frame, probes: Probes, steps: int, draws: range) -> Floats:
    backend = frame.backend
    groups = 1 if probes.name == "exact" else min(probes.size, _GROUPS)
    moments = np.zeros((len(draws), groups, 2 * steps + 1))
    w = spare = np.empty((0, 0))
    for columns in backend.batches(len(draws) * probes.size):
        if w.shape[1] != (width := columns.stop - columns.start):
            w, spare = backend.empty(width), backend.empty(width)
        squares = probes.fill(w, draws.start * probes.size + columns.start)
        found = Recurrence(backend, frame.interval, w, spare, squares).advance(steps)
        draw, member = np.divmod(np.arange(columns.start, columns.stop), probes.size)
        np.add.at(moments, (draw, member % groups), found.T)
    return from_doubled_newton(np.moveaxis(moments, 2, 0))


class Pilot:
    """One block of probes that stays in memory, so that its degree can grow."""

    def __init__(self, frame: Frame, probes: Probes, draws: int) -> None:
        self.probes, self.draws = probes, draws
        w = frame.backend.empty(draws)
        squares = probes.fill(w, 0)
        self._recurrence = Recurrence(frame.backend, frame.interval, w, squares=squares)

    def sample(self, steps: int) -> Sample:
        moments = from_doubled_newton(self._recurrence.advance(steps))
        return Sample(self.probes, moments[:, :, None])
