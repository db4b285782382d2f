"""Prices PyTorch's operations where it dispatches them, which includes those of gradients."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode  # where PyTorch's manual imports it from

from mimo_bench.operations import Value, algebra, prices
from mimo_bench.operations.algebra import parts
from mimo_bench.operations.prices import Price, each, free, named, of_matrix
from mimo_bench.values import Array


def _add(result: Array, _: Array, b: Value, scale: Value = 1, *, alpha: Value = 1) -> float:
    return 0 if alpha == scale == 1 else result.size * parts(b, alpha, scale)


def _add_product(
    result: Array, _: Array, a: Array, b: Array, *, beta: Value = 1, alpha: Value = 1
) -> float:
    scalings = sum(result.size * parts(result, x) for x in (alpha, beta) if x not in (0, 1))
    return algebra.product(a, b) + scalings


def _norm(result: Array, a: Array, order: float = 2, *_: object, **__: object) -> float:
    if order in (0, 1, np.inf, -np.inf):
        return each(0, 3)(a, a)
    return (a.size * parts(a) if order == 2 else each(1, 4)(a, a)) + result.size


def _solve(_: object, a: Array, b: Array, left: bool = True, *__: object, **___: object) -> float:
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    return algebra.solve(a, b[..., None] if is_vector else b if left else b.mT)


def _solve_triangular(_: object, a: Array, b: Array, *, left: bool = True, **__: object) -> float:
    return algebra.substitution(a, b if left else b.mT)


def _pseudo_inverse(
    _: object, a: Array, *__: object, hermitian: bool = False, **___: object
) -> float:
    last_product: int = a.size * (parts(a, a) * min(a.shape[-2:]) + parts(a))
    if hermitian:
        return algebra.eigen(a, hermitian=True, vectors=True) + last_product
    return algebra.svd(a, vectors=True) + last_product


def _convolution(result: Array, a: Array, weight: Array, *options: Value) -> float:
    is_transposed = options[4]
    return (a if is_transposed else result).size * (weight.size // len(weight)) * parts(a, weight)


def _of_input(count: int) -> Price:
    return lambda _, a, *__, **___: count * a.size


_PRICES: dict[str, Price] = {
    **named(
        """all amax amin any arange argmax argmin argsort bernoulli bitwise_and bitwise_not
        bitwise_or bitwise_xor bucketize cat ceil clamp clamp_max clamp_min clone complex
        conj_physical constant_pad_nd copy copysign cumsum diag_embed diagonal_backward embedding
        empty empty_like empty_strided eq eye fill flip floor full full_like gather ge gt hardtanh
        index index_put index_select isinf isnan le lift_fresh linalg_check_errors
        local_scalar_dense logical_and logical_not logical_or lshift lt masked_fill masked_select
        max maximum min minimum multinomial nan_to_num ne neg new_empty new_empty_strided new_full
        new_ones new_zeros nonzero normal ones ones_like rand rand_like randint randn randn_like
        random randperm relu repeat roll round rshift scalar_tensor scatter scatter_add searchsorted
        select_backward sign slice_backward sort stack sum threshold_backward to_copy topk trace
        tril triu trunc uniform unsafe_split unsafe_view where zero zeros zeros_like""",
        free,
    ),
    **named(f"{prices.TRANSCENDENTAL} rsqrt sigmoid leaky_relu angle", each(1, 4)),
    **named("silu gelu elu softplus logaddexp tanh_backward sigmoid_backward", each(2, 8)),
    **named("add sub rsub", _add),
    **named("mm bmm mv dot vdot", prices.matmul),
    **named("addmm baddbmm addmv", _add_product),
    **named("softmax safe_softmax log_softmax logsumexp", _of_input(2)),
    **named("native_layer_norm native_batch_norm", _of_input(3)),
    **named("prod cumprod", prices.running_product),
    **named("linalg_det linalg_slogdet", of_matrix(algebra.determinant)),
    "mul": prices.multiply,
    "div": prices.divide,
    "abs": each(0, 3),
    "sgn": each(0, 5),
    "mean": prices.mean,
    "var": prices.variance,
    "std": prices.deviation,
    "convolution": _convolution,
    "linalg_vector_norm": _norm,
    "linalg_cholesky_ex": of_matrix(algebra.cholesky),
    "linalg_inv_ex": of_matrix(algebra.inverse),
    "linalg_solve_ex": _solve,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": lambda _, b, a, *__: 2 * algebra.substitution(a, b),
    "cholesky_inverse": lambda _, a, *__: 2 * algebra.cholesky(a),
    "linalg_qr": lambda result, a, *_: algebra.qr(a, result[0].shape[-1]),
    "linalg_eigh": prices.eigen(hermitian=True),
    "linalg_svd": prices.svd,
    "linalg_pinv": _pseudo_inverse,
    "linalg_lstsq": prices.least_squares,
}


def _as_numpy(value: Value) -> Value:
    if isinstance(value, tuple | list):
        return tuple(map(_as_numpy, value))
    if not isinstance(value, torch.Tensor):
        return value
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


@contextlib.contextmanager
def watching(charge: Callable[[str, Callable[[], float] | None], None]) -> Iterator[None]:
    """Calls `charge` with each operation's name, and what gives its price or else None."""

    class Mode(TorchDispatchMode):  # type: ignore[misc]
        def __torch_dispatch__(
            self, op: Value, _: object, args: Value = (), kwargs: Value = None
        ) -> Value:
            kwargs, name = kwargs or {}, op.overloadpacket.__name__.strip("_")
            price = _PRICES.get(name) if op.namespace == "aten" else None
            if price is None:
                with self:
                    result = op.decompose(*args, **kwargs)
                if result is not NotImplemented:
                    return result
            result = op(*args, **kwargs)
            if price is free or (
                price is None and (op.is_view or torch.Tag.inplace_view in op.tags)
            ):
                return result
            options = {key: value for key, value in kwargs.items() if key != "out"}
            cost = price and (lambda: price(_as_numpy(result), *_as_numpy(args), **options))
            charge(f"torch's {name}", cost)
            return result

    # Compiled kernels would bypass the dispatcher.
    with torch.compiler.set_stance("force_eager"), torch.jit.optimized_execution(False), Mode():
        yield
