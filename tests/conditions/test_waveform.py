"""A flow rate from a CSV file, as people save it."""

import numpy as np
import pytest

import dolfinx_cr as cr
from dolfinx_cr.common.parallel import on_root
from support.meshes import WORLD


@pytest.fixture
def read(folder):
    def read_text(text, **options):
        data = text if isinstance(text, bytes) else text.encode()
        on_root(WORLD, lambda: (folder / "flow.csv").write_bytes(data))
        return cr.read_waveform(folder / "flow.csv", **options)

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "0,1500\n0.5,-2.25\n1,3e-6",
        "Patient 12, visit 3\n\ntime (s),flow\n0,1500\n\n,\n0.5, -2.25\n1 ,3e-6\n",
        "\ufeffsep=;\r\nZeit;Fluss;\r\ns;ml/s;\r\n0;1500;\r\n0,5;−2,25;\r\n;;\r\n1;3,0E-06;\r\n",
        "t\tQ\r0,0\t1.500,00\r0,5\t-2,25\r1,0\t0,000003".encode("utf-16"),
        '"time","débit"\n"0","1500"\n"0,5","-2,25"\n"1","3e-6"\n'.encode("cp1252"),
        '0,"1,500.0"\n.5,-2.25,diastole\n1.,3D-6',
        "# t  Q\n  0    1500\n# a pause\n0,5  -2,25\n1  3e-6",
        ",time,pressure,flow rate\n0,0,9,1500\n1,0.5,9,-2.25\n2,1,9,3e-6",
        "Time series,measured flow\nQ,t\n1500,0\n-2.25,0.5\n3e-6,1",
        "s,Q(t)\n0,1500\n0.5,-2.25\n1,3e-6",
        "flow|time\n1500|0\n-2.25|0.5\n3e-6|1",
        ";;\n;0;1500\n;0.5;-2.25\n;1;3e-6",
    ],
)
def test_ways_to_save_it(read, text):
    waveform = read(text)
    assert (list(waveform.times), list(waveform.values)) == ([0, 0.5, 1], [1500, -2.25, 3e-6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "two or more rows"),
        ("0;1\n0,5;\n1;2\n2;3", "line 2 does not have the 2 numbers"),
        ("t;q\n0;n/a\n1;2\n2;3", "before line 3 lacks a number"),
        ("t;q\n#N/A;5\n1;2\n2;3", "before line 3 lacks a number"),
        ("time,heart rate,Strom\n0,60,1\n1,61,2", "which of its 3 columns"),
        ('0,"1,200"\n1,950', "decimal mark is unclear"),
        ("0,1\n1,2\nmean,1.5", "line 3 does not have"),
        ("0;1\n0.5;2,5\n1;2", "line 2 .* another decimal mark"),
        ("0;1.500\n1;2,500", "decimal mark is unclear"),
        ("0,1\n1,1e999", "line 2 has a number that is not finite"),
        ("0,1\n\n2,1\n2,3", "line 4 has 2 after 2"),
        ("time,rate\n0,0,1,5\n0,5,2,5", "which of its 4 columns"),
        (b"PK\x03\x04\0\0", "save the sheet as CSV"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(ValueError, match=f"flow.csv: .*{message}"):
        read(text)


def test_a_column_by_name(read):
    text = "t,left,right\n0,1,2\n1,3,4"
    assert read(text, column="right")(0.5) == read(text, column=2)(0.5) == 3
    with pytest.raises(ValueError, match="meant by 'middle'"):
        read(text, column="middle")


def test_it_repeats_with_its_period(read):
    times, t = np.linspace(0.1, 0.9, 41), np.linspace(-1, 3, 57)
    rows = [f"{x:.3f},{np.cos(2.5 * np.pi * x):.17g}" for x in times]
    for waveform in (read("\n".join(rows), period=True), read("\n".join(rows[:-1]), period=0.8)):
        np.testing.assert_allclose(list(map(waveform, t)), np.cos(2.5 * np.pi * t), atol=1e-3)
    with pytest.warns(UserWarning, match="If the period is longer than 0.78"):
        read("\n".join(rows[:-1]), period=True)
    with pytest.raises(ValueError, match="more than the period"):
        read("\n".join(rows), period=0.5)
    with pytest.raises(ValueError, match="no value at 1.*period=True"):
        read("\n".join(rows))(1)


def test_it_does_not_overshoot(read):
    waveform = read("0,0\n1,0\n1.01,5\n3,5")
    assert (waveform(0.9), waveform(1.3)) == (0, 5)


def test_a_file_of_simvascular(folder):
    path = folder / "inlet.flow"
    on_root(WORLD, lambda: path.write_text("3   16\n0.0  0\n0.5  -4\n1.0  0\n"))
    rate = cr.read_waveform(path, period=True, scale=-1e-6)
    assert (rate.period, rate(1.5)) == (1, 4e-6)
    with pytest.warns(UserWarning, match="scale=-1"):
        assert cr.read_waveform(path)(0.5) == -4
