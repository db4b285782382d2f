"""The real multiplications of the functions of Python, NumPy and SciPy that are not followed.

A function that is written in Python needs no entry, since the counter follows it down to these.
Compiled code without an entry leaves its caller without a count.
"""

import math
import string
from collections.abc import Callable

import numpy as np

from mimo_bench.operations import Value, algebra
from mimo_bench.operations.algebra import parts
from mimo_bench.values import Array

# Takes the result of a call, and then its arguments. It may raise for those it does not know.
Price = Callable[..., float]


def free(*_: object, **__: object) -> float:
    return 0


def named(names: str, price: Price) -> dict[str, Price]:
    return dict.fromkeys(names.split(), price)


def _numbers(value: Value) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"an array of {array.dtype}")
    return array


def _size(result: Value) -> int:
    return _numbers(result[0] if isinstance(result, tuple) else result).size


def each(real: int, complex_: int) -> Price:
    """So many for each entry of the result, by the type of the operands."""

    def price(result: Value, *operands: Value, **_: object) -> float:
        return _size(result) * (complex_ if parts(*operands) > 1 else real)

    return price


def multiply(result: Value, a: Value, b: Value, *_: object, **__: object) -> float:
    if any(type(x) is complex and x in (1j, -1j) for x in (a, b)):
        return 0
    weight = parts(a, b)
    if weight == 4 and np.any(np.imag(a)) and np.array_equal(np.conj(a), b):
        weight = 2
    return _size(result) * weight


def divide(result: Value, a: Value, b: Value, *_: object, **__: object) -> float:
    return _size(result) * (4 + 2 * parts(a) if np.iscomplexobj(b) else parts(a))


def matmul(
    _: object, a: Value, b: Value, *__: object, out: Value = None, dtype: Value = None
) -> float:
    return algebra.product(_numbers(a), _numbers(b))


def _dot(result: Value, a: Value, b: Value, out: Value = None) -> float:
    a, b = _numbers(a), _numbers(b)
    if not (a.ndim and b.ndim):
        return multiply(result, a, b)
    return algebra.product(a, b) if b.ndim <= 2 else _inner(result, a, b)


def _inner(
    result: Value, a: Value, b: Value, *_: object, axis: int = -1, keepdims: bool = False
) -> float:
    return _size(result) * int((_numbers(a).shape or (1,))[axis]) * parts(a, b)


def _vdot(_: object, a: Value, b: Value) -> float:
    return _size(a) * parts(a, b)


def mean(result: Value, a: Value, *_: object, **__: object) -> float:
    return _size(result) * parts(a)


def variance(result: Value, a: Value, *_: object, **__: object) -> float:
    return (_size(a) + _size(result)) * parts(a) + _size(result)


def deviation(result: Value, a: Value, *_: object, **__: object) -> float:
    return variance(result, a) + _size(result)


def running_product(_: object, a: Value, *__: object, **___: object) -> float:
    return _numbers(a).size * parts(a, a)


def _einsum(
    _: object, subscripts: str, *operands: Value, optimize: Value = False, **__: object
) -> float:
    arrays = [_numbers(each) for each in operands]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    if not arrow:
        output = "..." + "".join(c for c in inputs if c.isalpha() and inputs.count(c) == 1)
    terms = [
        (labels.replace("...", spare[: array.ndim - len(labels) + 3][::-1]), array)
        for labels, array in zip(inputs.split(","), arrays, strict=True)
    ]
    output = output.replace("...", spare)
    path: list[Value] = [range(len(terms))]
    if optimize and len(terms) > 2:
        path = np.einsum_path(subscripts, *arrays, optimize=optimize)[0][1:]
    total = 0.0
    for places in path:
        chosen = [terms.pop(place) for place in sorted(places, reverse=True)]
        needed = set(output).union(*(labels for labels, _ in terms))
        total += _contraction(chosen, needed)
        if terms:
            given = [labels for labels, _ in chosen]
            kept = "".join(sorted(needed & set("".join(given))))
            terms.append((kept, np.einsum(f"{','.join(given)}->{kept}", *(a for _, a in chosen))))
    return total


def _contraction(terms: list[tuple[str, Array]], kept: set[str]) -> float:
    """One loop of `einsum` over all the labels of `terms`."""
    terms = [
        ("".join(c for c, size in zip(labels, a.shape, strict=True) if size != 1), a.squeeze())
        for labels, a in terms
    ]
    sizes = {c: size for labels, a in terms for c, size in zip(labels, a.shape, strict=True)}
    if len(terms) == 2:
        (left, a), (right, b) = terms
        both = set(left) & set(right)
        groups = set(left) - both, both - kept, set(right) - both
        if all(len(group) == 1 for group in groups):  # a product of matrices
            i, k, j, stack = ("".join(group) for group in (*groups, both & kept))
            a, b = np.einsum(f"{left}->{stack}{i}{k}", a), np.einsum(f"{right}->{stack}{k}{j}", b)
            return algebra.product(a, b)
    arrays = [array for _, array in terms]
    weights = [min(parts(*arrays[:k]), 2) * parts(arrays[k]) for k in range(1, len(arrays))]
    return math.prod(sizes.values()) * sum(weights)


def columns(b: Value) -> Array:
    array = _numbers(b)
    return array[:, None] if array.ndim == 1 else array


def _solve(_: object, a: Value, b: Value, *__: object, **___: object) -> float:
    return algebra.solve(_numbers(a), columns(b))


def _solve_triangular(_: object, a: Value, b: Value, *__: object, **___: object) -> float:
    return algebra.substitution(_numbers(a), columns(b))


def _solve_factored(_: object, factors: Value, b: Value, *__: object, **___: object) -> float:
    return 2 * algebra.substitution(_numbers(factors[0]), columns(b))


def _qr(result: Value, a: Value, *_: object, **__: object) -> float:
    has_q = isinstance(result, tuple) and len(result) > 1 and np.ndim(result[1]) > 1
    return algebra.qr(_numbers(a), np.shape(result[0])[-1] if has_q else 0)


def svd(result: Value, a: Value, *_: object, hermitian: bool = False, **__: object) -> float:
    if hermitian:
        return algebra.eigen(_numbers(a), hermitian=True, vectors=isinstance(result, tuple))
    if not (isinstance(result, tuple) and np.size(result[0])):
        return algebra.svd(_numbers(a), vectors=False)
    full = result[0].shape[-1] != result[2].shape[-2]
    return algebra.svd(_numbers(a), vectors=True, full=full)


def eigen(*, hermitian: bool) -> Price:
    def price(
        result: Value, a: Value, second: Value = None, *_: object, b: Value = None, **__: object
    ) -> float:
        if b is not None or np.ndim(second):
            raise TypeError("a generalised eigenvalue problem")
        vectors = isinstance(result, tuple) and np.size(result[1]) > 0
        return algebra.eigen(_numbers(a), hermitian=hermitian, vectors=vectors)

    return price


def of_matrix(cost: Callable[[Array], float]) -> Price:
    return lambda _, a, *__, **___: cost(_numbers(a))


def least_squares(_: object, a: Value, b: Value, *__: object, **___: object) -> float:
    return algebra.least_squares(_numbers(a), _numbers(b))


# Names that NumPy's and SciPy's ufuncs, `math` and PyTorch have in common.
TRANSCENDENTAL = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh asin
acos atan atan2 asinh acosh atanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh erf erfc
erfcx erfinv erfcinv ndtr ndtri log_ndtr expit log_expit logit gamma lgamma gammaln i0 i1 i0e i1e
pow power float_power reciprocal square floor_divide remainder fmod divmod radians degrees deg2rad
rad2deg"""

UFUNCS: dict[str, Price] = {
    **named(
        """add subtract negative positive conjugate maximum minimum fmax fmin floor ceil rint trunc
        fabs copysign signbit heaviside nextafter spacing isnan isinf isfinite equal not_equal less
        less_equal greater greater_equal logical_and logical_or logical_not logical_xor bitwise_and
        bitwise_or bitwise_xor bitwise_count invert left_shift right_shift ldexp frexp modf""",
        free,
    ),
    **named(TRANSCENDENTAL, each(1, 4)),
    **named("logaddexp logaddexp2 xlogy", each(2, 8)),
    "multiply": multiply,
    "divide": divide,
    "absolute": each(0, 3),
    "sign": each(0, 5),
    "hypot": each(3, 3),
    "matmul": matmul,
    **named("vecdot matvec vecmat", _inner),
}

_LINEAR_ALGEBRA: dict[str, Price] = {
    **named("cholesky cho_factor", of_matrix(algebra.cholesky)),
    **named("lu lu_factor", of_matrix(algebra.lu)),
    **named("det slogdet", of_matrix(algebra.determinant)),
    **named("cho_solve lu_solve", _solve_factored),
    **named("eigh eigvalsh", eigen(hermitian=True)),
    **named("eig eigvals", eigen(hermitian=False)),
    "inv": of_matrix(algebra.inverse),
    "solve": _solve,
    "solve_triangular": _solve_triangular,
    "qr": _qr,
    "svd": svd,
    "lstsq": least_squares,
}

# Functions of NumPy, and methods of its arrays and scalars.
NUMPY: dict[str, Price] = {
    **named(
        """all any amax amin append arange argmax argmin argpartition argsort argwhere around array
        array_equal array_split asanyarray asarray asarray_chkfinite ascontiguousarray
        asfortranarray astype atleast_1d atleast_2d atleast_3d bincount block broadcast
        broadcast_arrays broadcast_shapes broadcast_to can_cast choose clip column_stack compress
        concatenate conj conjugate copy copyto count_nonzero cumsum delete diag diag_indices
        diagonal diff digitize dstack dtype empty empty_like errstate expand_dims eye fill
        fill_diagonal finfo flatnonzero flatten flip frombuffer fromiter full full_like hstack
        identity iinfo imag indices insert iscomplexobj isin isrealobj isscalar issubdtype item ix_
        lexsort matrix_transpose max may_share_memory meshgrid min moveaxis nan_to_num ndarray
        ndenumerate ndim ndindex nditer nonzero normalize_axis_index normalize_axis_tuple ones
        ones_like packbits partition promote_types put put_along_axis putmask ravel
        ravel_multi_index real repeat reshape resize result_type roll round searchsorted setdiff1d
        setflags seterr shape shares_memory size sort split squeeze stack sum swapaxes take
        take_along_axis tile tobytes tolist trace transpose tri tril tril_indices triu triu_indices
        unique unpackbits unravel_index view vstack where zeros zeros_like _place _array_converter
        as_arrays wrap __array_wrap__ __copy__ __deepcopy__ __getitem__ __new__ __setitem__""",
        free,
    ),
    **named("prod cumprod", running_product),
    **_LINEAR_ALGEBRA,
    "dot": _dot,
    "inner": _inner,
    "vdot": _vdot,
    "einsum": _einsum,
    "interp": each(2, 4),
    "mean": mean,
    "var": variance,
    "std": deviation,
}

RANDOM = named(
    """default_rng Generator RandomState SeedSequence PCG64 MT19937 Philox SFC64 seed spawn binomial
    bytes choice exponential gumbel integers laplace logistic normal permutation permuted rand
    randint randn random random_sample rayleigh shuffle standard_exponential standard_normal
    uniform""",
    free,
)

SCIPY: dict[str, Price] = _LINEAR_ALGEBRA | {
    "norm": lambda result, a, *, axis=None, keepdims=False: _size(a) * parts(a) + _size(result)
}

MATH: dict[str, Price] = {
    **named(
        """ceil comb copysign fabs factorial floor frexp fsum gcd isclose isfinite isinf isnan isqrt
        ldexp modf trunc""",
        free,
    ),
    **named(f"{TRANSCENDENTAL} phase", each(1, 4)),
    "hypot": lambda _, *sides: len(sides) + 1,
    "dist": lambda _, p, q: len(p) + 1,
    "prod": running_product,
}

# Of `operator` and `builtins`.
OPERATORS: dict[str, Price] = {
    **named("mul imul", multiply),
    **named("matmul imatmul", matmul),
    **named("truediv itruediv", divide),
    **named("floordiv ifloordiv mod imod divmod pow ipow", each(1, 4)),
    "abs": each(0, 3),
}
