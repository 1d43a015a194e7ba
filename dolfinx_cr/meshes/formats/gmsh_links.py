"""Gmsh's section $Periodic."""

import re

import numpy as np

from dolfinx_cr.meshes.formats.numbers import Numbers
from dolfinx_cr.meshes.raw import Labels, Link, MeshError, check_count, missing_node


def has_links(sections: list[bytes]) -> bool:
    """Whether they hold more than a count of zero."""
    return any(section.strip(b"0\0 \t\r\n") for section in sections)


def refuse_links() -> list[Link]:
    """For the format 4.0, whose node numbers meshio drops."""
    raise MeshError("its periodic links are in Gmsh format 4.0; export it as version 4.1")


def read_links(
    sections: list[bytes], order: str | None, size: str | None, labels: Labels, points: np.ndarray
) -> list[Link]:
    """``size`` is the type of counts, or ``None`` in version 2, where this section is text."""
    links = []
    for section in sections:
        text = section if size else re.sub(rb"Affine(\s+\S+){16}", b"", section)
        numbers, kind = Numbers(text, order if size else None), size or "i4"
        for _ in range(check_count(numbers.one(kind), "periodic links", numbers.remaining)):
            dim = int(numbers.take(3, "i4")[0])
            if size:
                numbers.take(numbers.one(size))
            count = check_count(numbers.one(kind), "periodic nodes", numbers.remaining)
            nodes = labels.find(numbers.take(2 * count, kind).reshape(count, 2))
            if np.any(nodes < 0):
                raise missing_node()
            links.append(Link(dim, points[nodes[:, ::-1]]))
        numbers.require_end()
    return links
