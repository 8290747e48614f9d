"""Draw a Gaussian Markov random field, and recover its parameter by maximum likelihood.

The precision matrix is I + theta W, with W the adjacency matrix of a square lattice, so

    2 log p(x) = log det(I + theta W) - x'x - theta x'Wx - n log(2 pi).
"""

import argparse
import itertools
import sys
import time

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

from pylops_leja import gallery, logdet_curve, plot

THETA = -0.22
THETAS = (-0.24, 0.0)


def gibbs(size: int, theta: float, rng: np.random.Generator) -> np.ndarray:
    """Sample the field by checkerboard sweeps: nodes of one colour are independent."""
    # Each sweep shrinks the error of the covariance by (4 theta)⁴.
    sweeps = int(np.log(1e-6) / np.log((4 * theta) ** 4)) + 2
    padded = np.zeros((size + 2, size + 2), dtype=np.float32)

    def nodes(i: int, j: int, down: int = 0, right: int = 0) -> np.ndarray:
        return padded[i + down : size + 1 + down : 2, j + right : size + 1 + right : 2]

    for _, (i, j) in itertools.product(range(sweeps), [(1, 1), (2, 2), (1, 2), (2, 1)]):
        around = nodes(i, j, -1, 0) + nodes(i, j, 1, 0) + nodes(i, j, 0, -1) + nodes(i, j, 0, 1)
        nodes(i, j)[:] = rng.standard_normal(around.shape, dtype=np.float32) - theta * around
    return padded[1:-1, 1:-1].astype(np.float64)


def main(size: int = 1000, figure: str = "gmrf.png") -> float:
    """Sample a size x size field; return the estimate of theta."""
    field = gibbs(size, THETA, np.random.default_rng(0))
    W, x = gallery.lattice((size, size)), field.ravel()
    xWx = x @ (W @ x)

    start = time.perf_counter()
    curve = logdet_curve(W, THETAS, rng=0)
    seconds = time.perf_counter() - start
    theta = brentq(lambda t: curve.derivative(t).value - xWx, *THETAS)

    print(f"{x.size:,} nodes: theta = {theta:.5f} (true {THETA})")
    print(f"whole curve: {seconds:.1f} s; log det at theta: {curve(theta)}")
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        print(f"peak memory: {peak / 1e9:.2f} GB")

    canvas = Figure(figsize=(10, 3), layout="constrained")
    sample, determinant, likelihood = canvas.subplots(1, 3)
    sample.imshow(field[:64, :64], cmap="RdBu_r", vmin=-4, vmax=4)
    sample.set(title="a corner of the sample", xticks=[], yticks=[])
    plot.curve(curve, determinant).set(xlabel="θ", title="log det(I + θW)")
    grid = np.linspace(*THETAS, 100)
    twice = curve(grid).value - x @ x - grid * xWx - x.size * np.log(2 * np.pi)
    likelihood.plot(grid, twice / (2 * x.size))
    likelihood.axvline(theta, color="k", linestyle=":")
    likelihood.set(xlabel="θ", title="log-likelihood per node")
    canvas.savefig(figure, dpi=80)
    return theta


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=1000, help="nodes along each side")
    parser.add_argument("--figure", default="gmrf.png", help="where to save the figure")
    main(**vars(parser.parse_args()))
