"""Pictures of estimates and curves. They need matplotlib, from the ``plot`` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from . import Curve, Estimate

__all__ = ["convergence", "curve"]


def convergence(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Draw an estimate and its error bar at each stage, against the products spent.

    Parameters
    ----------
    estimate : Estimate
        A single estimate, as from `logdet`. An exact one is a single point.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn in.
    """
    if np.ndim(estimate.value):
        raise ValueError("convergence draws a single estimate; use plot.curve for many values of t")
    ax = _axes(ax)
    stages = estimate.history or [(estimate.matvecs, estimate.value, estimate.error)]
    matvecs, values, errors = np.real(stages).T
    # A stage that has no bound yet is drawn without a bar.
    errors = np.where(np.isfinite(errors), errors, np.nan)
    ax.errorbar(matvecs, values, errors, marker="o", capsize=3, label=str(estimate))
    scale = "log" if 0 < 10 * matvecs[0] < matvecs[-1] else "linear"
    ax.set(xlabel="products with a vector", ylabel="estimate", xscale=scale)
    ax.legend()
    return ax


def curve(curve: Curve, ax: Axes | None = None, derivative: bool = False) -> Axes:
    """Draw a log-determinant curve over its whole range, with its error band.

    Parameters
    ----------
    curve : Curve
        The result of `logdet_curve`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    derivative : bool
        Draw the derivative with respect to ``t`` instead.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn in.
    """
    ax = _axes(ax)
    # The curve is steepest at the ends of its range, where Chebyshev points gather.
    t = np.interp(-np.cos(np.linspace(0, np.pi, 201)), (-1, 1), curve.t_range)
    estimate = curve.derivative(t) if derivative else curve(t)
    (line,) = ax.plot(t, estimate.value)
    ax.fill_between(
        t,
        estimate.value - estimate.error,
        estimate.value + estimate.error,
        color=line.get_color(),
        alpha=0.3,
        linewidth=0,
        label=f"{100 * estimate.confidence:g}% band, at most ±{np.max(estimate.error):.2g}",
    )
    ax.set(xlabel="t", ylabel="d log det / dt" if derivative else "log det")
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "pylops_leja.plot needs matplotlib: install it, or the package's 'plot' extra"
        ) from error
    return plt.subplots(layout="constrained")[1]
