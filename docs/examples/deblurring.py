"""Deblur an image, with the weight and the noise level chosen by marginal likelihood.

With y = B x + noise, noise ~ N(0, s² I) and x ~ N(0, s² I / w), up to a constant

    -2 log p(y) = n log s² + log det(BᴴB + w I) - n log w + misfit(w) / s²,

where misfit(w) is the minimum of |y - B x|² + w |x|². The best s² is misfit(w) / n.
"""

import numpy as np
import pylops
from matplotlib.figure import Figure
from pylops.optimization.basic import lsqr
from scipy.optimize import minimize_scalar

from pylops_leja import logdet_curve

NOISE = 0.02
WEIGHTS = (2e-3, 0.2)


def observe(size: int) -> tuple[pylops.LinearOperator, np.ndarray, np.ndarray]:
    """Return the blur, a field of stars, and its blurred and noisy picture."""
    rng = np.random.default_rng(0)
    stars = (rng.random(size**2) < 0.03) * rng.uniform(0.5, 1.5, size**2)
    taps = np.array([1, 4, 6, 4, 1]) / 16
    B = pylops.signalprocessing.Convolve2D((size, size), np.outer(taps, taps), offset=(2, 2))
    return B, stars, B @ stars + NOISE * rng.standard_normal(size**2)


def main(size: int = 64, figure: str = "deblurring.png") -> tuple[float, float]:
    """Deblur a size x size image; return the weight and the noise level."""
    B, stars, y = observe(size)
    n = y.size
    curve = logdet_curve(B.H @ B, WEIGHTS, shift=True, atol=1e-3 * n, rng=0)

    def restore(weight: float) -> tuple[np.ndarray, float]:
        x = lsqr(B, y, damp=np.sqrt(weight), niter=500, calc_var=False)[0].ravel()
        return x, np.sum((y - B @ x) ** 2) + weight * x @ x

    def deviance(weight: float) -> float:
        return n * np.log(restore(weight)[1] / weight) + curve(weight).value

    weight = minimize_scalar(deviance, bounds=WEIGHTS, options={"xatol": 1e-5}).x
    restored, misfit = restore(weight)
    noise = np.sqrt(misfit / n)
    print(f"weight {weight:.4f}, noise level {noise:.4f} (true {NOISE})")

    canvas = Figure(figsize=(10, 2.7), layout="constrained")
    *pictures, graph = canvas.subplots(1, 4)
    panels = {"stars": stars, "blurred and noisy": y, "restored": restored}
    for ax, (title, image) in zip(pictures, panels.items(), strict=True):
        ax.imshow(image.reshape(size, size), cmap="gray", vmin=0, vmax=0.5)
        ax.set(title=title, xticks=[], yticks=[])
    grid = np.geomspace(*WEIGHTS, 12)
    graph.semilogx(grid, np.array([deviance(w) for w in grid]) - deviance(weight), ".-")
    graph.axvline(weight, color="k", linestyle=":")
    graph.set(xlabel="weight", title="-2 log likelihood ratio")
    canvas.savefig(figure, dpi=80)
    return weight, noise


if __name__ == "__main__":
    main()
