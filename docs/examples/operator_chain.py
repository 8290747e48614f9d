"""Put log(Q) in a PyLops chain, and invert the chain with a PyLops solver."""

import numpy as np
import pylops
from matplotlib.figure import Figure
from pylops.optimization.leastsquares import regularized_inversion

from pylops_leja import LejaLogOperator


def main(size: int = 96, figure: str = "operator_chain.png") -> float:
    """Recover a size x size field from half the pixels of log(Q) x; return the relative error."""
    rng = np.random.default_rng(0)
    dims, n = (size, size), size * size
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, size)])
    truth = np.cos(8 * np.hypot(u - 0.2, v)) * np.exp(-2 * (u**2 + v**2))

    D = pylops.Gradient(dims, kind="forward")
    L = LejaLogOperator(D.H @ D + 2 * pylops.Identity(dims), tol=1e-6)
    R = pylops.Restriction(n, np.sort(rng.choice(n, n // 2, replace=False)))
    chain = R @ L

    data = chain @ truth.ravel() + 0.002 * rng.standard_normal(n // 2)
    found = regularized_inversion(chain, data, [D.H @ D], epsRs=[0.1], iter_lim=100)[0]
    error = np.linalg.norm(found.ravel() - truth.ravel()) / np.linalg.norm(truth)
    print(f"log(Q) has degree {L.degree}; the field is recovered to {error:.1%}")

    canvas = Figure(figsize=(8, 2.9), layout="constrained")
    panels = {"field x": truth, "half the pixels of log(Q) x": R.H @ data, "recovered": found}
    for ax, (title, image) in zip(canvas.subplots(1, 3), panels.items(), strict=True):
        ax.imshow(image.reshape(dims), cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    canvas.savefig(figure, dpi=80)
    return float(error)


if __name__ == "__main__":
    main()
