"""Test problems that the gallery does not hold."""

from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.spatial import Delaunay

from pylops_leja import gallery

#: Each maps a grid, and as a keyword its weight, to a problem.
INVERSE_PROBLEMS: dict[str, Any] = {
    "inpainting": gallery.inpainting,
    "deblurring": gallery.deblurring,
    "mri": gallery.mri,
    "Matérn kernel": gallery.grid_kernel,
    "superresolution": gallery.superresolution,
    "tomography": gallery.tomography,
}


class Counted(pylops.LinearOperator):
    """Shows nothing of an operator but its grid and its products, which it counts."""

    def __init__(self, Q: Any, dims: Any = None) -> None:
        super().__init__(dtype=Q.dtype, dims=dims or Q.dims, dimsd=dims or Q.dims)
        self._product, self.calls = getattr(Q, "matvec", Q.dot), 0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._product(x.ravel())

    _rmatvec = _matvec


def elasticity(cells: int) -> sp.csr_array:
    """Return the stiffness matrix of a cube of `cells`³ trilinear elements, clamped on one face."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    axis = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshHex.init_tensor(axis, axis, axis)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    clamped = basis.get_dofs(lambda x: x[0] == 0)
    return sp.csr_array(skfem.condense(stiffness, D=clamped, expand=False)).sorted_indices()


def smoothing_prior(side: int, shift: float = 0.05) -> tuple[Any, float]:
    """Return ∇ᵀ∇ + `shift` I on a square as a PyLops operator, and its log-determinant."""
    D = pylops.Gradient((side, side), kind="forward")
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    truth = np.log(np.add.outer(line, line) + shift).sum()
    return D.H @ D + shift * pylops.Identity((side, side)), float(truth)


def _varying_prior(side: int) -> Any:
    D = pylops.Gradient((side, side), kind="forward")
    weights = np.exp(np.random.default_rng(0).standard_normal(D.dimsd) / 2)
    return D.H @ pylops.Diagonal(weights) @ D + 0.05 * pylops.Identity((side, side))


#: Each maps the side of a square to an operator whose calls are cheap.
STENCILS: dict[str, Any] = {
    "constant": lambda side: smoothing_prior(side)[0],
    "varying": _varying_prior,
    "a wrapped matrix": lambda side: Counted(gallery.poisson((side, side), 0.01).Q, (side, side)),
}


def scattered_mesh(n: int) -> sp.csr_array:
    """Return the graph Laplacian of a triangulation of random points, plus 0.01 I."""
    triangles = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    edges = sp.coo_array((np.ones(triangles.size), ends), shape=(n, n))
    return sp.csr_array(laplacian(edges + edges.T) + 0.01 * sp.eye_array(n))


def lattice_logdet(side: int, t: float) -> float:
    """Return log det(I + tW) for the adjacency matrix W of a square lattice."""
    line = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return float(np.log1p(t * np.add.outer(line, line)).sum())


class CountedMap(pylops.LinearOperator):
    """Hides G, and counts a forward and an adjoint product as half a call each."""

    def __init__(self, G: Any) -> None:
        super().__init__(dtype=G.dtype, dims=G.dims, dimsd=G.dimsd, clinear=G.clinear)
        self._G = G
        self.calls = 0.0

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.calls += 0.5
        return self._G.matvec(x)

    def _rmatvec(self, z: np.ndarray) -> np.ndarray:
        self.calls += 0.5
        return self._G.rmatvec(z)
