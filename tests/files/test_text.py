import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_bench import InputError
from mimo_bench.files.channels import read_channels

pytestmark = pytest.mark.filterwarnings("error::mimo_bench.errors.InputWarning")

REAL = np.array([[1.5, -2.25], [0.125, 4e-3], [-5.5, 6.5]])
COMPLEX = np.array([[1.5 + 2j, -2j], [3, 4e-3 - 0.5j]])


@pytest.fixture
def read(tmp_path):
    def matrices(text, encoding="utf-8", **flags):
        (tmp_path / "h.csv").write_bytes(text.encode(encoding))
        return read_channels(tmp_path / "h.csv", norm="none", **flags).matrices

    return matrices


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5+2i,-2i\n3,0.004-0.5i\n", COMPLEX),
        ("1.5 + 2i   0 - 2i\n3 + 0i   4e-3 - 0.5i", COMPLEX),
        (" (1.5+2j)  (0+-2j)\n (3+0j)  (4e-03-5e-01j)\n", COMPLEX),
        ("(1.5,2) (0,-2)\n(3,0) (0.004,-0.5)\n", COMPLEX),
        ("1,5+2i;-2i\n3;0,004-0,5i\n", COMPLEX),
        (",0,1\n0,(1.5+2j),-2j\n1,(3+0j),(0.004-0.5j)\n", COMPLEX),
        ("h1_re,h1_im,h2_re,h2_im\n1.5,2,0,-2\n3,0,0.004,-0.5\n", COMPLEX),
        ("re1,re2,im1,im2\n1.5,0,2,-2\n3,0.004,0,-0.5\n", COMPLEX),
        ("# roof\n1.5\t-2.25 % first\n.125\t4D-3\n\n-5.5\t6.5\n\n", REAL),
        ("Roof, 3.5 GHz\n\ntx 1,tx 2\n1.5,-2.25,\n0.125,0.004,\n\u22125.5,6.5,\n", REAL),
        ('"","a","b"\r\n"1",1.5,-2.25\r\n"2",0.125,0.004\r\n"3",-5.5,6.5\r\n', REAL),
        ("rx,a,b\nrx1,1.5,-2.25\nrx2,0.125,0.004\nrx3,-5.5,6.5\n", REAL),
        ('"1,5","-2,25"\n"0,125","0,004"\n"-5,5","6,5"\n', REAL),
        ("sep=;\n1,5;-2,25\n0,125;0,004\n-5,5;6,5\n", REAL),
        ("1,5 -2,25\n0,125 0,004\n-5,5 6,5\n", REAL),
        ("tx2,tx1\n-2.25,1.5\n0.004,0.125\n6.5,-5.5\n", REAL),
        ("b1,b0\n1.5,-2.25\n0.125,0.004\n-5.5,6.5\n", REAL),
        ("# real and imaginary parts\n1.5,2,3,4\n5,6,7,8\n", [[1.5, 2, 3, 4], [5, 6, 7, 8]]),
        ("1, 2\n3, 4\n", [[1, 2], [3, 4]]),
        ("1,2\n0.5,0.25\n", [[1, 2], [0.5, 0.25]]),
        ("1 5\n2 6\n3 7\n4 8\n", [[1, 5], [2, 6], [3, 7], [4, 8]]),
    ],
)
def test_tables_as_people_write_them(read, text, expected):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        assert np.array_equal(read(text, encoding), [expected])


@pytest.mark.parametrize(
    "heading",
    [
        "h1_re,h1_im,h2_re,h2_im\n-,-,-,-",
        "Roof\nh1_real,h1_imag,h2_real,h2_imag\n[V],[V],[V],[V]\n# calibrated",
        "# h1_re,h1_im,h2_re,h2_im",
        "% columns: h1r h1i h2r h2i",
        "Re(h1) [V],Im(h1) [V],Re(h2) [V],Im(h2) [V]",
        "Real H11,Imaginary H11,Real H21,Imaginary H21",
        "I0,Q0,I1,Q1",
        "in-phase 1,quadrature 1,in-phase 2,quadrature 2",
        "h1,h1,h2,h2\nre,im,re,im",
        "x9.re,x9.im,x1.re,x1.im",  # not indices, so the order is kept
    ],
)
def test_headed_columns_are_joined(read, heading):
    assert np.array_equal(read(f"{heading}\n1.5,2,0,-2\n3,0,0.004,-0.5\n"), [COMPLEX])


@settings(max_examples=25)
@given(st.permutations(range(24)))
def test_headed_columns_and_rows_may_come_in_any_order(tmp_path_factory, order):
    parts = np.arange(48).reshape(2, 24) + 0.5
    names = np.array([f"x{k}_{part}" for k in range(1, 13) for part in ("re", "im")])
    path = tmp_path_factory.getbasetemp() / "headed.csv"
    table = np.vstack([names, parts.astype(str)])[:, order]
    for cells, axes in ((table, "mn"), (table.T, "nm")):
        np.savetxt(path, cells, "%s", ",")
        assert np.array_equal(
            read_channels(path, None, axes, "none").matrices, [parts.view(complex)]
        )


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("top", "caption"),
    [("", ""), ("Re Im\n", ""), ("# re im\n", "\n"), ("4 3\n", ""), ("", "Matrix 7\nre im\n")],
)
def test_one_entry_in_each_line(read, top, caption, count):
    H = np.random.default_rng(0).standard_normal((count, 4, 3, 2)).view(complex)[..., 0]
    text = top + "".join(caption + "".join(f"{z.real} {z.imag}\n" for z in h.flat) for h in H)
    with pytest.warns(UserWarning, match="row by row|size of what follows") as caught:
        assert np.array_equal(read(text, size=(4, 3)), H)
    assert "column by column is channel_axes='tnm" in str(caught[-1].message)
    with pytest.raises((InputError, UserWarning), match=r"as with (--m |m=)|size of what follows"):
        read(text)


def test_axes_may_name_parts_that_the_headings_have_joined(read):
    assert read("# re im\n1.5 2\n0 -2\n", axes="tc").tolist() == [[[1.5 + 2j]], [[-2j]]]


def test_real_text_on_a_complex_link_could_be_parts(read):
    text = "1.5,2,0,-2\n3,0,0.004,-0.5\n"
    with pytest.warns(UserWarning, match="in turn, as with m=2 n=2 channel_axes='mnc'"):
        assert read(text, expects_complex=True).shape == (1, 2, 4)
    assert np.array_equal(read(text, size=(2, 2), axes="mnc"), [COMPLEX])


@given(st.integers(0, 1000), st.sampled_from([",", ";", "\t", " ", ", "]), st.booleans())
def test_what_numpy_saves_comes_back(tmp_path_factory, seed, delimiter, is_complex):
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal((*rng.integers(2, 6, 2), 2)) * 10.0 ** rng.integers(-9, 9)
    H = parts @ [1, 1j] if is_complex else parts[..., 0]
    path = tmp_path_factory.getbasetemp() / ("h.txt.gz" if seed % 2 else "h.txt")
    np.savetxt(path, H, delimiter=delimiter, header="roof")
    assert np.array_equal(read_channels(path, norm="none").matrices, [H])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("0,1\n1.5,-2.25\n0.125,0.004\n-5.5,6.5\n", "taken for a header"),
        ("0,1.5,-2.25\n1,0.125,0.004\n2,-5.5,6.5\n", "taken for row numbers"),
    ],
)
def test_unmarked_numbering_is_left_out_with_a_warning(read, text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert np.array_equal(read(text), [REAL])


@pytest.mark.usefixtures("as_flags")
def test_blocks_may_be_a_stack_or_one_matrix(read):
    text = "1.5 2\n3 4\n\n5 6\n7 8\n"
    with pytest.raises(InputError, match=r"tmn \(2 of 2 x 2\) or --channel-axes mmn \(1 of 4 x 2"):
        read(text)
    assert np.array_equal(read(text, axes="mmn"), [[[1.5, 2], [3, 4], [5, 6], [7, 8]]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,2\n3\n", "line 2 has 1 fields"),
        ("1.5,n/a\n3,4\n5,6\n", "line 1 has 'n/a'"),
        ("n/a,2\n3,4\n5,6\n", "line 1 has 'n/a'"),
        ("1.5,,2\n3,4,5\n", "line 1 has ''"),
        (",1.5,2\n3,4,5\n6,7,8\n", "line 1 has ''"),
        ("1.5,(2.5)\n3,4\n", r"line 1 has '\(2.5\)'"),
        ("a,b,c\n1.5,2,\n3,4,\n", "2 fields, not 3"),
        ("[1,2;3,4]\n", "line 1 has|no table"),
        ("0,125\n-1,5\n", "one number or two"),
        ("rx,tx,re,im\n0,0,1.5,2\n0,1,3,4\n", "other columns beside re and im"),
        ("h_abs,h_phase\n1.5,2\n3,4\n", "magnitudes and phases"),
        ("# t,snr,re,im\n7,9,1.5,2\n8,9,3,4\n", "other columns beside re and im"),
        ("Nothing but words.\n", "no table of numbers"),
        ("", "is empty"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
