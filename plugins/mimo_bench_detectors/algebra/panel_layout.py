"""Where the entries of small systems lie, when `WIDTH` trials are worked on at once.

Those trials are a *group*. An array is a flat list of *places*, each with one number for every
trial. A *panel* is four real or two complex rows of a matrix, stored column by column. So a column
of a panel takes four places in a row, and a complex number has its imaginary part second. A
triangular matrix is its panels, less the columns that lie wholly outside the triangle. Sizes are
rounded up to whole panels, and what is computed for the spare rows is never read.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.algebra.lanes import WIDTH, read_square, write_square
from mimo_bench_detectors.jit import serial_subroutine, short_loops, subroutine

Places = NDArray[np.uint32]


class Layout(NamedTuple):
    """Of real systems with `m` rows and `n` columns. Its tables give each entry's place.

    Attributes:
        vector_size, triangle_size, system_size: how many places these take. A system is the panels
            of `Hᵀ`, and then one that holds `y`.
        is_conjugated: whether a system holds the conjugate of `H`.
        H, y, vector: by the entry of the flattened real form.
        square: the same for a symmetric matrix, as its lower triangle and then that negated.
        diagonal: the diagonal of `square`.
    """

    m: int
    n: int
    vector_size: int
    triangle_size: int
    system_size: int
    is_conjugated: bool
    H: Places
    y: Places
    vector: Places
    square: Places
    diagonal: Places


class ComplexLayout(Layout):
    """Kernels are compiled for each class."""


@functools.lru_cache(8)
def layout_of(m: int, n: int, is_complex: bool = False, is_real_form: bool = False) -> Layout:
    """A complex `H` may come in real form, whose upper half `[Re, -Im]` is then read."""
    parts = 2 if is_complex else 1
    height, size = 4 // parts, -(-parts * n // 4) * 4
    part, number = np.divmod(np.arange(parts * n), n)
    vector = parts * number + part
    columns = vector if is_real_form else np.arange(parts * n)
    step, rows = 4 * (m + 1), 4 * np.arange(m)  # a spare row puts panels in different cache sets
    H = np.add.outer(rows, columns // 4 * step + columns % 4)
    y = np.add.outer(np.arange(parts), size // 4 * step + rows)

    triangle_size = lower_at(size // parts, height)
    row, column = np.maximum.outer(number, number), np.minimum.outer(number, number)
    square = lower_at(row - row % height, height) + 4 * column + parts * (row % height)
    # The real form is [[Re, -Im], [Im, Re]], and Im is antisymmetric.
    square += part[:, None] != part
    square += triangle_size * (
        np.subtract.outer(part, part) * np.subtract.outer(number, number) < 0
    )

    tables = [each.astype(np.uint32).ravel() for each in (H, y, vector, square, square.diagonal())]
    kind = ComplexLayout if is_complex else Layout
    return kind(m, n, size, triangle_size, (size // 4 + 1) * step, is_real_form, *tables)


@serial_subroutine
def lower_at(first: Any, height: int) -> Any:
    """Column k of the panel that starts with row `first` is at this place plus 4k."""
    return 2 * first * (first + height) // height


@subroutine
def gather(source: Array, group: int, places: Places, out: Array) -> None:
    """Move a group's rows of `source` (batch, entries) to `places`, as far as those go.

    Spare lanes of the last group repeat the last trial.
    """
    short_loops()
    (batch, length), first = source.shape, group * WIDTH
    if len(places) < WIDTH:
        for entry in range(len(places)):
            for lane in range(WIDTH):
                out[places[entry] * WIDTH + lane] = source[min(first + lane, batch - 1), entry]
        return
    for strip in range(0, len(places), WIDTH):
        entry = min(strip, len(places) - WIDTH)
        read_square(source, (first * length, length, batch - first), entry, places, out)


@subroutine
def scatter(source: Array, group: int, places: Places, out: Array) -> None:
    """The inverse of `gather`."""
    short_loops()
    (batch, length), first = out.shape, group * WIDTH
    if length < WIDTH:
        for lane in range(min(WIDTH, batch - first)):
            for entry in range(length):
                out[first + lane, entry] = source[places[entry] * WIDTH + lane]
        return
    for strip in range(0, length, WIDTH):
        entry = min(strip, length - WIDTH)
        write_square(out, (first * length, length, batch - first), entry, places, source)
