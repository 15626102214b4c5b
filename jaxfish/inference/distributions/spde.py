"""The Matérn field on a triangulation, by finite elements (Lindgren, Rue and Lindström 2011).

With C the area that each node stands for, G the stiffness matrix, and κ = √8 / range,

    Q = K C⁻¹ K / (4π κ²),    K = κ² C + G.

K is much sparser than Q, so the determinant comes from K.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import sparse

from jaxfish.errors import InputError
from jaxfish.inference.distributions.fields import Field, check_rows
from jaxfish.inference.distributions.sparse_fields import SparsePrecision

_SLIVER = 1e-12  # a triangle with this share of the average area has none
_ON_EDGE = 1e-9  # a place this share of a triangle outside it is there only by rounding


class SPDE:
    """Matérn fields of smoothness 1 on a mesh of triangles, as in INLA and sdmTMB.

    Build it once, outside `nll`. Inside, call it with the range, at which the correlation has
    fallen to 0.14. In `logpdf(x, sd)`, `x` has a row for each node and `sd` is that of the values.
    The variance is greater near the mesh's edge, so let the mesh reach a range beyond the data.

    Args:
        nodes: a row of two coordinates for each, in units of distance such as km.
        triangles: rows of three nodes, counted from 0. By default, Delaunay's.

    Example:
        >>> mesh = jf.densities.SPDE([[0, 0], [1, 0], [0, 1], [1, 1]])
        >>> mesh.projection([[0.25, 0.0]]).toarray()
        array([[0.75, 0.25, 0.  , 0.  ]])
        >>> mesh(range=0.5).logpdf(jnp.zeros(4), sd=2.0).shape
        ()
    """

    def __init__(self, nodes: ArrayLike, triangles: ArrayLike | None = None) -> None:
        self._nodes = _coordinates(nodes, "nodes")
        self._triangles = _triangles(self._nodes, triangles)
        self._masses, stiffness = finite_elements(self._nodes, self._triangles)
        self._operator = SparsePrecision(sparse.diags_array(self._masses), stiffness)

    def __call__(self, range: ArrayLike) -> Field:
        kappa_squared = 8 / jnp.asarray(range, float) ** 2
        return _Matern(self._operator(kappa_squared, 1.0), self._masses, 4 * np.pi * kappa_squared)

    def projection(self, places: ArrayLike) -> sparse.csr_array:
        """The matrix that interpolates a field from the nodes, to put in a model's data.

        Args:
            places: a row of two coordinates for each, all within the mesh.

        Returns:
            A sparse matrix with a row for each place and a column for each node.
        """
        from matplotlib.tri import Triangulation

        places = _coordinates(places, "places")
        mesh = Triangulation(self._nodes[:, 0], self._nodes[:, 1], self._triangles)
        found = np.asarray(mesh.get_trifinder()(*places.T))
        for i in np.flatnonzero(found < 0):
            inside = _shares(self._nodes[self._triangles], places[i]).min(1)
            if inside.max() < -_ON_EDGE:
                raise InputError(
                    f"Place {i}, at {places[i].tolist()}, lies outside the mesh. Extend the mesh, "
                    "and check that both use the same units and order of coordinates."
                )
            found[i] = inside.argmax()
        corners = self._triangles[found]
        shares = _shares(self._nodes[corners], places[:, None]).ravel()
        cells = np.arange(len(places)).repeat(3), corners.ravel()
        return sparse.csr_array((shares, cells), (len(places), len(self._nodes)))


@dataclasses.dataclass(frozen=True)
class _Matern(Field):
    operator: Field  # with K as its precision
    masses: np.ndarray
    divisor: Array

    def _times(self, x: Array) -> Array:
        masses = self.masses.reshape(-1, *[1] * (x.ndim - 1))
        return self.operator._times(self.operator._times(x) / (masses * self.divisor))

    def _log_determinant(self, shape: tuple[int, ...]) -> Array | float:
        check_rows(shape, len(self.masses), "the mesh")
        scale = np.log(self.masses).sum() + shape[0] * jnp.log(self.divisor)
        return 2 * self.operator._log_determinant(shape) - scale


def finite_elements(
    nodes: np.ndarray, triangles: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The diagonal of C, and G."""
    edges, areas = _edges_and_areas(nodes[triangles])
    local = edges @ edges.swapaxes(1, 2) / (4 * areas[:, None, None])
    pairs = triangles.repeat(3, 1).ravel(), np.tile(triangles, 3).ravel()
    masses = np.bincount(triangles.ravel(), areas.repeat(3) / 3)
    return masses, sparse.csr_array((local.ravel(), pairs))


def _coordinates(given: ArrayLike, name: str) -> np.ndarray:
    points = np.asarray(given, float)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(
            f"Give the {name} as rows of two coordinates, with none missing. "
            f"These have shape {points.shape}."
        )
    return points


def _triangles(nodes: np.ndarray, given: ArrayLike | None) -> np.ndarray:
    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = np.asarray(Delaunay(nodes).simplices if given is None else given)
    except QhullError as error:
        raise InputError("The nodes cover no area. Give three or more, not in a line.") from error
    if triangles.shape[1:] != (3,) or not np.isin(triangles, np.arange(len(nodes))).all():
        raise InputError(
            f"Give the triangles as rows of three node numbers, from 0 to {len(nodes) - 1}. "
            "Subtract 1 from numbers that count from 1, as R's do."
        )
    triangles = triangles.astype(int)
    areas = _edges_and_areas(nodes[triangles])[1]
    triangles = triangles[areas > _SLIVER * areas.mean()]
    if len(unused := np.setdiff1d(np.arange(len(nodes)), triangles)):
        raise InputError(
            f"Node {unused[0]} is in no triangle. Remove it, and any node that repeats another."
        )
    return triangles


def _edges_and_areas(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edge opposite each corner of each triangle."""
    edges = np.roll(corners, 1, 1) - np.roll(corners, -1, 1)
    return edges, abs(_cross(edges[:, 0], edges[:, 1])) / 2


def _shares(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Barycentric coordinates: one is negative if the place is outside the triangle."""
    areas = _cross(np.roll(corners, -1, 1) - places, np.roll(corners, 1, 1) - places)
    return areas / areas.sum(1, keepdims=True)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
