"""Pictures of estimates, curves and posteriors. They need matplotlib, from the ``plot`` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import CubicSpline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from . import Curve, Estimate, Posterior

__all__ = ["convergence", "curve", "evidence", "posterior"]

#: A positive range that spans this ratio gets a logarithmic axis.
_DECADE = 10
#: A band thinner than this share of the curve's height hides behind the line.
_VISIBLE = 0.02
#: A curve is drawn through this many points, and through those where it has fine detail.
_POINTS = 201
#: The slope of an evidence is taken at these powers of ten of the fitted weight, from the top down.
_EXPONENTS = np.array([1, 0.6, 0.3, 0, -0.3, -0.6, -1])
#: Without variances, so many draws give the deviations, to about 13% each.
_DRAWS = 32
#: The inches of one panel.
_PANEL = 3.2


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

    Raises
    ------
    ValueError
        If the estimate is an array.

    See Also
    --------
    curve : For the values of a curve.

    Examples
    --------
    >>> from pylops_leja import gallery, logdet, plot
    >>> ax = plot.convergence(logdet(gallery.poisson((20, 20)).Q, method="leja", rng=0))
    """
    if np.ndim(estimate.value):
        raise ValueError("convergence draws a single estimate; use plot.curve for many values of t")
    ax = _axes(ax)
    stages = estimate.history or [(estimate.matvecs, estimate.value, estimate.error)]
    matvecs, values, errors = np.real(stages).T
    # A stage that has no bound yet is drawn without a bar.
    errors = np.where(np.isfinite(errors), errors, np.nan)
    ax.errorbar(matvecs, values, errors, marker="o", capsize=3, label=str(estimate))
    scale = "log" if 0 < _DECADE * matvecs[0] < matvecs[-1] else "linear"
    ax.set(xlabel="products with a vector", ylabel="estimate", xscale=scale)
    ax.legend()
    return ax


def curve(curve: Curve, ax: Axes | None = None, derivative: bool = False) -> Axes:
    """Draw a log-determinant curve over its whole range, with its error band.

    A positive range of a decade or more gets a logarithmic axis. A band that is too thin to be seen
    around the curve is drawn around zero as well, with a scale of its own on the right.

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

    See Also
    --------
    pylops_leja.logdet_curve : The function that makes a curve.

    Examples
    --------
    >>> from pylops_leja import gallery, logdet_curve, plot
    >>> ax = plot.curve(logdet_curve(gallery.lattice((10, 10)), (-0.24, 0.24), rng=0))
    """
    ax = _axes(ax)
    first, last = curve.t_range
    logarithmic = 0 < _DECADE * first <= last
    # The curve is steepest at the ends of its range, where Chebyshev points gather.
    share = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
    t = first * (last / first) ** share if logarithmic else first + (last - first) * share
    t[-1] = last
    t = np.union1d(t, curve._detail())
    estimate = curve.derivative(t) if derivative else curve(t)
    name = "d log det / dt" if derivative else "log det"
    value = estimate.value
    error = np.where(np.isfinite(estimate.error), estimate.error, np.nan)
    widest = np.inf if np.isnan(error).all() else np.nanmax(error)
    band = f"{100 * estimate.confidence:g}% band, at most ±{widest:.2g}"
    (line,) = ax.plot(t, value, label=name)
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
    handles = [line, ax.fill_between(t, value - error, value + error, label=band, **style)]
    ax.set(xlabel="t", ylabel=name, xscale="log" if logarithmic else "linear")
    above = None
    if 0 < widest < _VISIBLE * np.ptp(value):
        twin = ax.twinx()
        style["color"] = "tab:orange"
        handles[1].set_label(None)
        handles[1] = twin.fill_between(t, -error, error, label=f"{band} (right axis)", **style)
        # The band keeps to the foot of the picture, and the legend above it.
        above = (0, 0.3, 1, 0.7)
        twin.set(ylabel="band about the curve", ylim=(-1.2 * widest, 7 * widest))
        twin.set_yticks([-widest, 0, widest], [f"−{widest:.2g}", "0", f"+{widest:.2g}"])
    others = [x for x in ax.get_legend_handles_labels()[0] if x not in handles]
    ax.legend(handles=[*others, *handles], bbox_to_anchor=above)
    return ax


def evidence(post: Posterior, ax: Axes | None = None, index: int = 0) -> Axes:
    """Draw the log evidence against one weight, a decade to each side of its value.

    The noise and the other weights are held. The curve is the integral of the slope that the fit
    follows, so it costs a few fits.

    Parameters
    ----------
    post : Posterior
        The result of `pylops_leja.posterior`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    index : int
        Which weight to vary.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn in.

    Raises
    ------
    RuntimeError
        If the solves for the picture do not fit the default budget.

    See Also
    --------
    pylops_leja.Posterior.log_evidence : The value at the fitted weights.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import plot, posterior
    >>> post = posterior(np.eye(50), np.sin(np.arange(50) / 5), noise=0.1)
    >>> ax = plot.evidence(post)
    """
    index = range(len(post.weights))[index]
    ax = _axes(ax)
    weight = post.weights[index]
    slopes = post._evidence_slopes(index, 10.0**_EXPONENTS)
    logs = np.log(10) * _EXPONENTS[::-1]
    integral = CubicSpline(logs, slopes[::-1]).antiderivative()
    x = np.linspace(logs[0], logs[-1], _POINTS)
    (line,) = ax.plot(weight * np.exp(x), integral(x) - integral(0))
    ax.axvline(weight, color="k", linestyle=":", label=f"weight {weight:.3g}")
    low, high = np.clip(post.weight_ranges[index], *(weight * np.exp(x[[0, -1]])))
    if low < high:
        ax.axvspan(low, high, color=line.get_color(), alpha=0.3, linewidth=0, label="its range")
    name = "weight" if len(post.weights) == 1 else f"weight of Regs[{index}]"
    ax.set(xlabel=name, ylabel="change in log evidence", xscale="log")
    ax.legend()
    return ax


def posterior(post: Posterior, samples: int = 2, variance: Any = None) -> Figure:
    """Draw the mean, the standard deviation and some samples of a posterior.

    A signal is drawn as lines in one panel, and an image as a row of panels. Of more axes, the
    middle slice is shown that keeps the last two. A complex model is shown by its modulus.

    Parameters
    ----------
    post : Posterior
        The result of `pylops_leja.posterior`, not a distributed one.
    samples : int
        The number of samples to show.
    variance : Estimate or ndarray, optional
        The result of ``post.variance()``. By default the deviations come from 32 draws, which
        leaves each about 13% off.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Raises
    ------
    TypeError
        If the posterior is distributed.

    See Also
    --------
    evidence : The evidence against one weight.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_leja import plot, posterior
    >>> post = posterior(np.eye(50), np.sin(np.arange(50) / 5), noise=0.1)
    >>> figure = plot.posterior(post, variance=post.variance())
    """
    if not isinstance(post.mean, np.ndarray):
        raise TypeError("plot.posterior cannot draw a distributed posterior")
    pyplot = _pyplot()
    # A seed of its own leaves the posterior's sequence of samples as it was.
    draws = post.sample(max(samples, _DRAWS if variance is None else 0), tol=0.02, rng=0)
    if variance is None:
        variance = np.mean(np.abs(draws - post.mean) ** 2, axis=0)
    variance = np.reshape(getattr(variance, "value", variance), post.mean.shape)
    deviation = _shown(np.sqrt(np.maximum(variance, 0)))
    mean, *draws = map(_shown, [post.mean, *draws[:samples]])
    if mean.ndim == 1:
        figure, ax = pyplot.subplots(layout="constrained")
        band = mean - 2 * deviation, mean + 2 * deviation
        ax.fill_between(range(len(mean)), *band, alpha=0.3, linewidth=0, label="± 2 deviations")
        for number, draw in enumerate(draws):
            ax.plot(draw, color="gray", linewidth=0.5, label=None if number else "samples")
        ax.plot(mean, label="mean")
        ax.legend()
        return figure
    panels = 2 + len(draws)
    size = panels * _PANEL, _PANEL
    figure, axes = pyplot.subplots(1, panels, figsize=size, layout="constrained")
    grey = {"cmap": "gray", "vmin": mean.min(), "vmax": mean.max()}
    images = [("mean", mean, grey), ("standard deviation", deviation, {})]
    images += [("a sample", draw, grey) for draw in draws]
    for ax, (title, image, style) in zip(axes, images, strict=True):
        figure.colorbar(ax.imshow(image, aspect="auto", **style))
        ax.set(title=title, xticks=[], yticks=[])
    return figure


def _shown(model: np.ndarray) -> np.ndarray:
    """Return a real line or plane of a model."""
    model = np.atleast_1d(np.squeeze(np.abs(model) if np.iscomplexobj(model) else model))
    return model[tuple(side // 2 for side in model.shape[:-2])]


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "pylops_leja.plot needs matplotlib: install it, or the package's 'plot' extra"
        ) from error
    return plt
