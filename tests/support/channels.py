"""Meshes for flows with openings and slipping walls, none of whose sides is normal to an axis."""

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial.transform import Rotation

from support.meshes import WORLD, build, kuhn, moved, shuffle, side


def rotation(dim, is_turned=True):
    angles = np.array([0.3, -0.5, 0.4] if dim == 3 else [0, 0, 0.4]) * is_turned
    return Rotation.from_rotvec(angles).as_matrix()[:dim, :dim]


class Box:
    """A turned box. ``x`` holds the coordinates along its edges, and ``axes`` their directions."""

    def __init__(self, sizes, n, is_turned=True, comm=WORLD, amount=0.15, **options):
        dim = len(sizes)
        self.mesh = build(*shuffle(*moved(dim, n, amount=amount)), comm, **options)
        self.low, self.high = ([side(self.mesh, a, end) for a in range(dim)] for end in (0, 1))
        self.turn = rotation(dim, is_turned)
        nodes = self.mesh.geometry.x[:, :dim]
        nodes[:] = (nodes * sizes) @ self.turn.T
        turn = fem.Constant(self.mesh, np.ascontiguousarray(self.turn))
        self.x = turn.T * ufl.SpatialCoordinate(self.mesh)
        self.axes = [turn[:, axis] for axis in range(dim)]

    def ends(self, *axes):
        return np.concatenate([own[axis] for axis in axes for own in (self.low, self.high)])


def bend(domain, function, degree):
    """The image of a straight mesh, with curved cells."""
    element = fem.coordinate_element(
        domain.topology.cell_type, degree, basix.LagrangeVariant.gll_warped
    )
    domain = fem.interpolate_geometry(domain, element)
    x = domain.geometry.x[:, : domain.topology.dim]
    x[:] = function(x.copy())
    return domain


def annulus(n, degree, radii=(1.0, 2.0)):
    """The mesh, and its inner and outer facets."""
    points, cells = kuhn(2, n)
    numbers = np.arange((6 * n) * (n + 1)).reshape(6 * n, n + 1)
    places = np.rint(points * n).astype(int)
    cells = np.concatenate(
        [numbers[(places[:, 0] + k * n) % (6 * n), places[:, 1]][cells] for k in range(6)]
    )
    angle, radius = np.meshgrid(
        np.arange(6 * n) * np.pi / (3 * n), np.linspace(*radii, n + 1), indexing="ij"
    )
    points = np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
    straight = build(*shuffle(points, cells))
    domain = bend(straight, lambda x: x, degree)
    # Each node gets the radius that is linear between those of its cell's vertices.
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes, x = domain.geometry.dofmaps[0], domain.geometry.x
    shares = np.column_stack([1 - element.points.sum(axis=1), element.points])
    wanted = np.linalg.norm(x[nodes[:, :3]], axis=2) @ shares.T
    x[nodes] *= (wanted / np.linalg.norm(x[nodes], axis=2))[..., None]
    inner, outer = (
        mesh.locate_entities_boundary(
            domain, 1, lambda x, r=r: np.isclose(np.hypot(*x[:2]), r, atol=0)
        )
        for r in radii
    )
    return domain, inner, outer
