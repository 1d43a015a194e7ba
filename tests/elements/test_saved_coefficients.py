"""The basis and the order of the dofs give saved arrays their meaning, so they never change."""

import json
from pathlib import Path

import numpy as np
import pytest

import dolfinx_cr as cr

pytestmark = pytest.mark.serial
RELEASED = json.loads((Path(__file__).parents[1] / "data" / "basis.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_shape_functions_are_those_of_the_first_release(name):
    cell, variant, degree = name.split()
    element = cr.CR(int(degree), cell, variant=variant).basix_element
    point = np.array([[0.13, 0.29, 0.41][: 2 if cell == "triangle" else 3]])
    np.testing.assert_allclose(element.tabulate(0, point)[0, 0, :, 0], RELEASED[name], atol=1e-9)
