"""Matrices as finite-element programs, MATLAB, Octave and spreadsheets export them."""

import bz2
import gzip
import io
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

import nlmodes as nm
from nlmodes.readers.matrices import read_matrices

DECKS = Path(__file__).parent / "data" / "decks"
K = [[300, -1], [-1, 5]]
GENERAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = GENERAL.replace("general", "symmetric")
UPPER, WHOLE = "1 1 300\n1 2 -1\n2 2 5\n", "1 1 300\n1 2 -1\n2 1 -1\n2 2 5\n"
BOEING = """A title                                                                 KEY
             4             1             1             2             0
RSA                        2             2             3             0
(3I1)           (3I1)           (1P,2D10.3)
134
122
 3.000D+02-1.000D+00
 5.000D+00
"""
OCTAVE = """# Created by Octave 8.4.0
# name: note
# type: string
# elements: 1
# length: 2
hi


# name: K
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrices")

    def read(name, content, **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        section = {"M": [[1, 0], [0, 1]], "C": [[0]], "K": {"file": name, **options}}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", nm.NlmodesWarning)
            matrix = read_matrices(section, None, folder)[0]["K"]
        read.said = " ".join(str(each.message) for each in said)
        return matrix.toarray().tolist()

    return read


def written(write, *arguments, kind=io.BytesIO, **options):
    write(file := kind(), *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("k.mtx", SYMMETRIC + "% a remark\n\n2 2 3\n" + UPPER),
        ("k.mtx", GENERAL.replace("real", "integer") + "2 2 4\n" + WHOLE.replace("300", "3e2")),
        ("k.mtx", GENERAL + "2 2 4\n" + WHOLE.replace("300", "+3.0D+02")),
        ("k.mtx", GENERAL + "2 2 5\n" + WHOLE.replace("300", "100") + "1 1 200"),
        ("k.mtx", "%%MatrixMarket matrix array real symmetric\n2 2\n300\n-1\n5\n"),
        ("k.mtx.gz", gzip.compress((GENERAL + "2 2 4\n" + WHOLE).encode())),
        ("k.mtx.bz2", bz2.compress((GENERAL + "2 2 4\n" + WHOLE).encode())),
        ("k.mtx", "2 2 4\n" + WHOLE),
        ("k.mtx", WHOLE),
        ("k.mtx", WHOLE.replace(" ", ", ")),
        ("k.mtx", "7,1, 7,1, 3.0e+02\n12,3, 7,1, -1.0e+00\n12,3, 12,3, 5.0e+00\n"),
        ("k.sti", UPPER),
        ("k.rsa", BOEING),
        (
            "k.hb",
            written(scipy_io.hb_write, sparse.csc_array(np.array(K, float)), kind=io.StringIO),
        ),
        ("k.csv", "300,-1\r\n-1,5\r\n"),
        ("k.csv", "300,0;-1,0\n-1,0;5,0\n"),
        ("k.csv", ",0,1\n0,300,-1\n1,-1,5\n"),
        ("k.csv", "0,1\n300,-1\n-1,5\n"),
        ("k.csv", '"","V1","V2"\n"1",300,-1\n"2",-1,5\n'),
        ("k.csv", "Stiffness\n,a,b\na,300,-1\nb,-1,5\n"),
        ("k.csv", "row,col,value\n0,0,300\n0,1,-1\n1,0,-1\n1,1,5\n"),
        ("k.csv", "value;Col;row_index\n300;1;1\n-1;2;1\n-1;1;2\n5;2;2\n"),
        ("k.txt", WHOLE),
        ("k.mat", "   3.0000000e+02  -1.0000000e+00\n  -1.0000000e+00   5.0000000e+00\n"),
        ("k.mat", OCTAVE + "# type: matrix\n# rows: 2\n# columns: 2\n 300 -1\n -1 5\n\n\n"),
        ("k.mat", OCTAVE + "# type: sparse matrix\n# nnz: 4\n# rows: 2\n# columns: 2\n" + WHOLE),
        ("k.mat", written(scipy_io.savemat, {"K": np.array(K, float)}, format="4")),
    ],
    ids=lambda value: value if len(value) < 10 else "",
)
def test_formats_are_read_with_nothing_to_remark(read, name, content):
    assert read(name, content) == K
    assert read.said == ""


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("k.mtx", GENERAL + "2 2 3\n" + UPPER, "lower triangle of K (k.mtx) is empty"),
        ("k.mat", written(scipy_io.savemat, {"K": np.tril(K)}), "upper triangle"),
        ("k.npy", written(np.save, np.triu(K)), "lower triangle"),
        ("k.mtx", UPPER, "lower triangle"),
        ("k.txt", UPPER, "is read as entries"),
        ("k.mtx", SYMMETRIC + "2 2 4\n" + WHOLE, "both triangles"),
    ],
    ids=lambda value: value if len(value) < 10 else "",
)
def test_one_triangle_or_two_give_the_symmetric_matrix_and_a_warning(read, name, content, said):
    assert read(name, content) == K
    assert said in read.said
    assert read(name, content, symmetric=True, form="entries") == K
    assert read.said == ""


def test_a_triangular_matrix_can_be_kept(read):
    assert read("k.mtx", GENERAL + "2 2 3\n" + UPPER, symmetric=False) == [[300, -1], [0, 5]]
    skew = GENERAL.replace("general", "skew-symmetric") + "2 2 1\n2 1 4\n"
    assert read("k.mtx", skew) == [[0, -4], [4, 0]]


def test_a_file_that_stops_within_its_last_number_is_suspected(read):
    read("k.mtx", GENERAL + "2 2 2\n1 1 2.000000e+07\n2 2 3.000")
    assert "truncated" in read.said


def test_fortran_leaves_the_letter_out_of_a_long_exponent(read):
    assert read("k.mtx", GENERAL + "1 1 1\n1 1 0.12345678-100\n") == [[0.12345678e-100]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.mtx", GENERAL + "2 2 2\n1 1 2 000.0\n2 2 1\n", "Line 3, .* 4 items in place of 3"),
        ("k.mtx", GENERAL + "2 2 2\n1 1 2\n2 2\n", "Line 4, .* 2 items"),
        ("k.mtx", GENERAL + "2 2 2\n1 1 2\n2 2 1.5e\n", "'1.5e' stands on line 4"),
        ("k.mtx", GENERAL + "2 2 2\n1 1 2\n2 2 1_0\n", "'1_0' stands"),
        ("k.mtx", GENERAL + "2 2 2\n1 1 2\n2 2 nan\n", "'nan' stands"),
        ("k.mtx", GENERAL + "2 2 1\n1 1 2\n2 2 1\n", "announces 1 entries, and holds 2"),
        ("k.mtx", GENERAL + "2 2 1\n0 0 2\n", "counted from 1"),
        ("k.mtx", GENERAL.replace("real", "pattern") + "2 2 1\n1 1\n", "a pattern"),
        ("k.mtx", SYMMETRIC + "2 2 4\n" + WHOLE.replace("2 1 -1", "2 1 -2"), "they disagree"),
        ("k.mtx", "1 1 2,5\n2 2 1\n", "'2,5' stands"),
        ("k.mtx", "1 1 2\n", "no diagonal entry in 1 of the 2 rows"),
        ("k.mtx.gz", gzip.compress(WHOLE.encode())[:-9], "truncated"),
        ("k.sti", UPPER[:-6], "truncated"),
        ("k.rsa", BOEING[:-11], "truncated"),
        ("k.rsa", BOEING[:-5], "truncated"),
        ("k.rsa", BOEING.replace("RSA", "RSE"), "assembled"),
        ("k.csv", "300,-1\n-1\n", "Line 2 has 1 cells"),
        ("k.csv", "300,#REF!\n-1,5\n", "Line 1, column 2"),
        ("k.csv", "1,500;0\n0;2\n", "ambiguous"),
        ("k.mat", OCTAVE + "# type: complex matrix\n", "complex matrix"),
        ("k.mat", OCTAVE + "# type: matrix\n# rows: 2\n# columns: 2\n 300 -1\n", "truncated"),
        ("k.mat", "Octave-1-L\0", "Save with -v7"),
    ],
    ids=lambda value: value if len(value) < 10 else "",
)
def test_a_file_that_cannot_be_read_whole_names_the_cause(read, name, content, message):
    with pytest.raises(nm.NlmodesError, match=message):
        read(name, content)


def test_the_matrices_of_calculix_give_its_frequencies(tmp_path):
    for ending in "sti", "mas", "dof":
        shutil.copy(DECKS / f"bricks.{ending}", tmp_path)
    (tmp_path / "bar.toml").write_text(
        'coordinates = "nodes"\n[matrices]\nM = "bricks.mas"\nK = "bricks.sti"\nC = 0\n'
    )
    system = nm.load_model(tmp_path / "bar.toml")
    expected = (DECKS / "bricks.inp").read_text().split("\n")[1].split()[-3:]
    found = np.sort(nm.linear_modes(system).frequencies)[:3]
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-6)
    assert system.state_names[:4] == ("ux2", "uy2", "uz2", "ux3")


def test_a_mass_that_reduced_integration_leaves_singular_gives_the_finite_modes(tmp_path):
    (tmp_path / "m.csv").write_text("1,1\n1,1\n")
    (tmp_path / "a.toml").write_text('[matrices]\nM = "m.csv"\nK = [[8, 0], [0, 8]]\nC = 0\n')
    with pytest.warns(nm.NlmodesWarning, match="singular"):
        system = nm.load_model(tmp_path / "a.toml")
    assert min(nm.linear_modes(system).frequencies) == pytest.approx(2, rel=1e-7)


def test_the_supports_of_abaqus_are_removed_and_the_rest_keep_their_names(tmp_path):
    (tmp_path / "k.mtx").write_text(
        "1,1, 1,1, 1.0e+36\n2,1, 1,1, -2\n2,1, 2,1, 4\n3,1, 2,1, -2\n3,1, 3,1, 2\n"
    )
    (tmp_path / "m.mtx").write_text("1,1, 1,1, 1\n3,1, 3,1, 1\n2,1, 2,1, 1\n")
    (tmp_path / "a.toml").write_text(
        '[matrices]\nM = "m.mtx"\nK = "k.mtx"\nC = 0\nB = [0, 0, 1]\n[force]\nx2 = "x2^3"\n'
    )
    with pytest.warns(nm.NlmodesWarning, match="1e36"):
        system = nm.load_model(tmp_path / "a.toml")
    assert system.state_names == ("x1", "x2", "v1", "v2")
    assert system.rhs([1, 2, 0, 0], 5).tolist() == [0, 0, 0, 5 - 2 - 8]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(2, 6), st.integers(0, 2**32), st.sampled_from([1, 1e-120, 1e30]))
def test_what_scipy_and_numpy_write_is_read_back(read, size, seed, scale):
    A = np.random.default_rng(seed).normal(size=(size, size)) * scale
    for matrix in A, A + A.T, A - A.T:
        for name, content in [
            ("k.mtx", written(scipy_io.mmwrite, matrix, precision=17)),
            ("k.mtx", written(scipy_io.mmwrite, sparse.coo_array(matrix), precision=17)),
            ("k.rua", written(scipy_io.hb_write, sparse.csc_array(matrix), kind=io.StringIO)),
            ("k.csv", written(np.savetxt, matrix, delimiter=",")),
        ]:
            np.testing.assert_allclose(read(name, content), matrix, rtol=1e-14)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.sampled_from(
        [SYMMETRIC + "2 2 3\n" + UPPER, BOEING, UPPER, "1,1, 1,1, 3\n", ",a,b\na,3,1\nb,1,5\n"]
        + [OCTAVE + "# type: sparse matrix\n# nnz: 3\n# rows: 2\n# columns: 2\n" + UPPER]
    ),
    st.sampled_from(["k.mtx", "k.csv", "k.sti"]),
    st.integers(0, 300),
    st.integers(0, 12),
    st.text("0129 ,.-e\n#", max_size=4),
)
def test_any_damage_gives_a_matrix_or_an_error(read, text, name, back, length, new):
    at = len(text) - back % (len(text) + 1)
    try:
        matrix = read(name, text[:at] + new + text[at + length :])
    except nm.NlmodesError:
        return
    assert np.isfinite(matrix).all()
