"""Pictures stay legible for any shape of domain, and for singular fields."""

import numpy as np
import pytest
import ufl

import dolfinx_cr as cr
from dolfinx_cr.common.fields import Field
from dolfinx_cr.output.fields import colour_scale
from dolfinx_cr.output.surfaces import on_slice
from support.meshes import WORLD, build, moved, shuffle, unit_mesh


@pytest.mark.parametrize("shape", [(1, 1), (200, 1), (1, 50)])
def test_the_field_fills_a_good_part_of_the_picture(folder, shape):
    from matplotlib.image import imread

    domain = unit_mesh(2, 2, scale=np.array(shape))
    panel = cr.FieldPanel(domain, 1 + ufl.SpatialCoordinate(domain)[0], "a long title " * 4)
    cr.save_picture(folder / "a.png", panel, panel)
    pixels = imread(folder / "a.png")[..., :3]
    assert np.mean(np.ptp(pixels, axis=2) > 0.2) > 0.15


def test_the_aspects_of_panels():
    flat, solid = unit_mesh(2, 2, scale=np.array([4, 1])), unit_mesh(3, 1)
    panels = [cr.FieldPanel(domain, ufl.SpatialCoordinate(domain)) for domain in (flat, solid)]
    assert [panel.aspect for panel in panels] == pytest.approx([0.8 / 4, 0.85])
    assert cr.Curves.aspect == cr.Curves({}, "x", "y").aspect == 0.75


def test_panels_draw_into_the_cells_of_a_grid():
    from matplotlib.figure import Figure

    domain, figure = unit_mesh(2, 2), Figure((9, 4))
    panels = (
        cr.FieldPanel(domain, ufl.SpatialCoordinate(domain)),
        cr.Curves({"a": ([1], [2])}, "", ""),
    )
    if WORLD.rank == 0:
        for panel, cell in zip(panels, figure.add_gridspec(1, 2), strict=True):
            drawn = panel.draw(figure, position=cell).get_position()
            assert cell.get_position(figure).padded(1e-12).count_contains(drawn.corners()) == 4
        assert figure.axes[0].bbox.width == pytest.approx(figure.axes[0].bbox.height)


def test_a_narrow_peak_does_not_set_the_scale():
    """On the quarter disc, 1/r is above 1/√0.02 on 2% of the area."""
    r = np.linspace(1e-4, 1, 5000)
    scale = colour_scale(-1 / r[:, None], r, may_clip=True)
    assert scale["clim"] == pytest.approx((-(50**0.5), 50**0.5), rel=1e-2)
    assert scale["extend"] == "min"
    assert colour_scale(r[:, None], r, may_clip=True)["clim"] == (0, 1)


@pytest.mark.parametrize(("level", "amount"), [(0.5, 0), (0.5, 0.15), (0.3, 0.15)])
def test_a_slice_covers_the_section_once_with_the_right_values(level, amount):
    domain = build(*shuffle(*moved(3, 2, amount=amount)))
    x = ufl.SpatialCoordinate(domain)
    triangles = on_slice(Field(domain, x[0] + 2 * x[1] + 3 * x[2], (), "f"), 1, level)
    np.testing.assert_allclose(triangles @ [1, 3, -1], -2 * level, atol=1e-12)
    areas = np.abs(np.linalg.det(np.diff(triangles[..., :2], axis=1))) / 2
    assert WORLD.allreduce(areas.sum()) == pytest.approx(1)
