"""A text gives the same numbers wherever it is cut into pieces."""

import numpy as np
import pytest

from dolfinx_cr import MeshError
from dolfinx_cr.meshes.formats import numbers
from dolfinx_cr.meshes.formats.abaqus_cards import Card
from dolfinx_cr.meshes.raw import Labels

pytestmark = pytest.mark.serial


@pytest.fixture(autouse=True, params=[1, 7, 2**18])
def piece(request, monkeypatch):
    monkeypatch.setattr(numbers, "PIECE", request.param)


def test_numbers_and_their_lines():
    text = b"1 2.5\n\n \n-3 1.0D2 4\n5\n2.0-01 6 7 8"
    assert numbers.parse_numbers(text).tolist() == [1, 2.5, -3, 100, 4, 5, 0.2, 6, 7, 8]
    assert numbers.words_per_line(text).tolist() == [2, 3, 1, 4]
    assert numbers.parse_numbers(b"1\n2\n3\n4\n5").tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(MeshError, match="'1,5' where a number"):
        numbers.parse_numbers(text + b"\n1,5\n")


def test_omitted_values_of_a_card():
    card = Card("NODE", {}, b"1, 2., 3.\n2,, 4.\n, 5., 6.\n4, 7.,\n")
    assert card.table(3).tolist() == [[1, 2, 3], [2, 0, 4], [0, 5, 6], [4, 7, 0]]


def test_the_last_of_many_numbers_is_checked_and_found():
    values = np.arange(20_000.0)
    places = Labels(3 * numbers.integers(values)[::-1]).find(np.arange(60_000).reshape(-1, 3))
    np.testing.assert_array_equal(places[:, 0], values[::-1])
    assert np.all(places[:, 1:] == -1)
    values[-1] += 0.5
    with pytest.raises(MeshError, match="a fraction"):
        numbers.integers(values)
