"""A count is right, or absent. The right values here are worked out by hand."""

import cmath
import collections
import contextlib
import copy
import ctypes
import dataclasses
import functools
import gc
import heapq
import itertools
import math
import operator
import random
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special

from mimo_bench import Detection, Detector, as_detector
from mimo_bench.store.series import Count
from mimo_bench_detectors.mmse import Mmse
from tests.operations.cases import Doing, counted, problem_of, vectors_of

REAL = problem_of(n=4, m=6, modulation="bpsk")  # H is 6 × 4
W = np.random.default_rng(0).standard_normal((5, 5))
Z = W + 1j * W.T[::-1]
GRAM, CHOLESKY, LU = 6 * 10, 20, 40  # of H, of its Gram matrix, and of W


class Layer:
    def __init__(self, H):
        self.H = 2 * H

    @functools.cached_property
    def gram(self):
        return self.H.T @ self.H

    def __call__(self, y):
        return y @ self.H

    def __mul__(self, other):
        return self.H * other

    def __add__(self, other):
        return self.H / other

    def __getitem__(self, row):
        return self.H[row] ** 2


class Deeper(Layer):
    def __call__(self, y):
        return super().__call__(y * y)


@dataclasses.dataclass
class State:
    x: object

    def __post_init__(self):
        self.x = self.x * 3


@contextlib.contextmanager
def scaled(H):
    yield H * 2


def loops(H, y):
    rows, values, total = H.tolist(), [float(v) for v in y], 0.0
    for row, value in zip(rows, values, strict=True):
        for entry in row:
            total += entry * value
    return math.sqrt(abs(total))


def in_place(H, y):
    A = np.array(H)
    A *= 2
    A /= y[:, None]
    np.multiply(A, A, out=A)


def within(H, y):
    with scaled(H) as A, np.errstate(all="ignore"), warnings.catch_warnings():
        try:
            np.linalg.cholesky(-np.eye(2))
        except np.linalg.LinAlgError:
            return A * np.finfo(float).eps


def best_first(H, y):
    queue, Node = collections.deque(), collections.namedtuple("Node", "cost")
    heap = [Node(v * v) for v in y]
    heapq.heapify(heap)
    queue.append(copy.deepcopy(heap[0]))
    print(f"{len(queue):d}", end="")


def recursion(y):
    return y[0] * recursion(y[1:]) if len(y) else 1.0


_memo = {}


def memoised(H, y):
    if H.tobytes() not in _memo:
        _memo[H.tobytes()] = H.T @ H


@functools.cache
def cached(entries):
    return [x * x for x in entries]


@functools.cache
def table(n):
    return np.array(list(itertools.product([-1.0, 1.0], repeat=n))) * 0.5


RIGHT = {
    "nothing": (lambda H, y: np.sort(np.where(H > 0, H + 1, -H).clip(-1, 1).round()).sum(), 0),
    "matched filter": (lambda H, y: H.T @ y, 24),
    "dot": (lambda H, y: H.T.dot(y) + np.dot(y, H) + np.inner(H.T, y) + np.vecdot(H.T, y), 96),
    "gram": (lambda H, y: H.T @ H, GRAM),
    "gram by einsum": (lambda H, y: np.einsum("...mi,...mj->...ij", H[None], H), GRAM),
    "gram by tensordot": (lambda H, y: np.tensordot(H, H, (0, 0)), GRAM),
    "einsum": (lambda H, y: np.einsum("mn,m", H, y) + np.einsum("mn->n", H), 24),
    "einsum of three": (lambda H, y: np.einsum("ij,jk,k->i", W, W, W[0]), 2 * 125),
    "optimised einsum": (lambda H, y: np.einsum("ij,jk,k", W, W, W[0], optimize=True), 50),
    "weights alone": (lambda H, y: np.tanh(W @ W), 125 + 25),
    "identity": (lambda H, y: np.eye(4) @ np.eye(4) + np.zeros((4, 4)) @ np.zeros((4, 4)), 104),
    "random numbers": (lambda H, y: np.random.default_rng(1).normal(size=(3, 6)) @ H, 72),
    "python's random": (lambda H, y: random.Random(1).gauss(0, 1) * y, 6),
    "candidates": (lambda H, y: ((table(4) @ H.T - y) ** 2).sum(1).argmin(), 16 * 24 + 96),
    "complex": (lambda H, y: (Z @ Z, Z * W, Z / Z, abs(Z), Z * Z.conj()), 500 + 25 * 15),
    "to complex": (lambda H, y: H + 1j * H, 0),
    "definite solve": (lambda H, y: np.linalg.solve(H.T @ H, y[:4]), GRAM + CHOLESKY + 20),
    "definite inverse": (lambda H, y: np.linalg.inv(H.T @ H), GRAM + 3 * CHOLESKY),
    "general solve": (lambda H, y: np.linalg.solve(W, W[:, :2]), LU + 2 * 25),
    "general inverse": (lambda H, y: np.linalg.inv(np.stack([Z, Z])), 2 * 4 * 125),
    "triangular solve": (lambda H, y: np.linalg.solve(np.triu(W), W[0]), 15),
    "cholesky": (lambda H, y: np.linalg.cholesky(H.T @ H), GRAM + CHOLESKY),
    "qr": (lambda H, y: (np.linalg.qr(H[:, :3]), np.linalg.qr(H[:, :3], "r")), 3 * 45),
    "svd": (lambda H, y: np.linalg.svd(H, full_matrices=False), 3 * 96 + 640),
    "pinv": (lambda H, y: np.linalg.pinv(H), 3 * 96 + 640 + 1 + 4 + 24 + 96),
    "lstsq": (lambda H, y: np.linalg.lstsq(H, y, rcond=None), 2 * 96 + 256 + 40),
    "eigh": (lambda H, y: np.linalg.eigh(W[:4, :4] + W[:4, :4].T), 4.5 * 64),
    "norm": (lambda H, y: np.linalg.norm(y) + np.linalg.norm(H, axis=0), 7 + 28),
    "mean": (lambda H, y: H.mean(axis=0) + np.mean(y) + y.var() + np.prod(y), 4 + 1 + 8 + 6),
    "outer": (lambda H, y: np.outer(y, y) + np.multiply.outer(y, y) + np.kron(y, y)[0], 108),
    "matrix power": (lambda H, y: np.linalg.matrix_power(W, 3), 250),
    "scipy": (
        lambda H, y: scipy.linalg.cho_solve(scipy.linalg.cho_factor(H.T @ H), y[:4]),
        GRAM + CHOLESKY + 20,
    ),
    "special": (lambda H, y: scipy.special.erfc(H) + scipy.special.expit(H), 48),
    "softmax": (lambda H, y: scipy.special.softmax(y), 12),
    "through asarray": (lambda H, y: np.asarray(H).T @ np.array(y.tolist()), 24),
    "through bytes": (lambda H, y: np.frombuffer(y.tobytes()) @ H, 24),
    "loops": (loops, 25),
    "scalars": (lambda H, y: cmath.exp(complex(y[0], 1) * complex(2, y[1])), 8),
    "generator": (lambda H, y: sum(a * b for a, b in zip(y, y, strict=True)), 6),
    "map": (lambda H, y: sum(map(operator.mul, y, y)) + max(H, key=np.linalg.norm), 6 + 30),
    "reduce": (lambda H, y: functools.reduce(np.matmul, [W, W, W]), 250),
    "sentinel": (lambda H, y: next(iter(functools.partial(np.dot, y, y), 0)), 6),
    "partial": (lambda H, y: functools.partial(np.dot, y)(H), 24),
    "star": (lambda H, y: np.matmul(*[y, H], **{}), 24),
    "vectorize": (lambda H, y: np.vectorize(math.exp)(y), 7),
    "along an axis": (lambda H, y: np.apply_along_axis(lambda row: row @ row, 1, H), 24),
    "in place": (in_place, 72),
    "with and try": (within, 48),
    "containers": (best_first, 6),
    "recursion": (lambda H, y: recursion(y), 6),
    "property": (lambda H, y: Layer(H).gram, 24 + GRAM),
    "super": (lambda H, y: Deeper(H)(y), 24 + 6 + 24),
    "own operators": (lambda H, y: (Layer(H) * 2, Layer(H) + 2, Layer(H)[0]), 72 + 48 + 4),
    "dataclass": (lambda H, y: dataclasses.replace(State(y), x=H), 30),
    "memoised": (memoised, GRAM),
    "lru_cache": (lambda H, y: cached(tuple(y)), 6),
    "sleep": (lambda H, y: time.sleep(0), 0),
}


@pytest.mark.parametrize("name", RIGHT)
def test_ordinary_code_is_counted(name):
    work, expected = RIGHT[name]
    found = counted(Doing(work), REAL)
    assert found.note is None
    # NumPy's own Python code multiplies a few lengths of axes.
    assert expected <= found.operations <= expected + (6 if name in _WITH_SHAPES else 0)


_WITH_SHAPES = ("gram by tensordot", "outer", "matrix power", "pinv")


def in_thread(H, y):
    thread = threading.Thread(target=lambda: H.T @ H)
    thread.start()
    thread.join()


def in_pool(H, y):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(np.dot, y, H).result()


def swallowing(H, y):
    with contextlib.suppress(BaseException):
        scipy.linalg.blas.dgemv(1.0, H.T, y)


class Compiled:
    __call__ = staticmethod(scipy.linalg.blas.ddot)


jitted = numba.njit(lambda x: x * x)
cached_jitted = functools.cache(jitted)
in_c = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(math.exp)

ESCAPING = {
    "numba": (lambda H, y: jitted(y[0]), "uses numba"),
    "mapped numba": (lambda H, y: list(map(jitted, y)), "uses numba"),
    "numba as a key": (lambda H, y: sorted(y, key=jitted), "uses numba"),
    "vectorised numba": (lambda H, y: np.vectorize(jitted)(y), "uses numba"),
    "cached numba": (lambda H, y: cached_jitted(y[0]), "caches a compiled function"),
    "ctypes": (lambda H, y: in_c(y[0]), "uses ctypes"),
    "lapack": (lambda H, y: scipy.linalg.lapack.dgetrf(W), "calls"),
    "swallowed": (swallowing, "calls"),
    "compiled __call__": (lambda H, y: Compiled()(y, y), "calls"),
    "optimiser": (lambda H, y: scipy.optimize.nnls(H, y), "calls scipy"),
    "sparse": (lambda H, y: scipy.sparse.csr_array(H).T @ y, "calls"),
    "fft": (lambda H, y: np.fft.fft(y), "calls numpy"),
    "convolution": (lambda H, y: np.convolve(y, y), "calls numpy"),
    "correlated draws": (
        lambda H, y: np.random.default_rng(0).multivariate_normal(y[:4], H.T @ H),
        "multivariate_normal",
    ),
    "objects": (lambda H, y: H.astype(object) * 2, "no price"),
    "masked": (lambda H, y: np.ma.array(H) * 2, "MaskedArray"),
    "by name": (lambda H, y: operator.methodcaller("dot", H)(y), "methodcaller"),
    "dunder": (lambda H, y: y.__matmul__(H), "__matmul__"),
    "scalar dunder": (lambda H, y: float(y[0]).__rmul__(2.0), "__rmul__"),
    "eval": (lambda H, y: eval("y @ H"), "eval"),
    "thread": (in_thread, "uses threading"),
    "pool": (in_pool, "uses concurrent"),
    "subprocess": (lambda H, y: subprocess.run([sys.executable, "-Sc", ""]), "uses subprocess"),
    "clock": (lambda H, y: time.perf_counter(), "reads the clock"),
}


@pytest.mark.parametrize("name", ESCAPING)
def test_work_out_of_sight_leaves_a_reason_and_no_count(name):
    work, reason = ESCAPING[name]
    found = counted(Doing(work), REAL)
    assert found.operations is None
    assert reason in found.note
    assert "Detection(..., operations=...)" in found.note


def test_a_compiled_function_and_a_property_are_noticed_in_a_worker_that_has_frozen_them():
    compiled = as_detector(numba.njit(lambda H, y: H[0]))
    gc.freeze()
    assert "uses numba" in counted(compiled, REAL).note
    gc.freeze()
    assert counted(Doing(RIGHT["property"][0]), REAL).operations == 24 + GRAM


def test_a_detector_with_a_waiting_thread_has_no_count():
    class Server(Doing):
        pass

    done = threading.Event()
    thread = threading.Thread(target=lambda: done.wait())
    thread.start()
    found = counted(Server(lambda H, y: None), REAL)
    done.set()
    thread.join()
    assert "keeps threads" in found.note


def test_a_detector_that_notices_the_counter_has_no_count():
    class Shy(Detector):
        name = "shy"

        @property
        def has_hooks(self):
            return len(type(self).has_hooks.fget.__code__.co_consts) > 3

        def detect(self, problem):
            return Detection(problem.H[:, 0] + self.has_hooks)

    assert "decides otherwise" in counted(Shy(), REAL).note


def test_a_detector_that_never_repeats_itself_is_counted():
    guess = as_detector(lambda H, y: H.T @ y + np.random.default_rng().normal(size=4))
    assert counted(guess, REAL) == Count(24, "counted")


def test_counting_leaves_no_hook_behind():
    before = Layer.gram.func.__code__, sys.gettrace()
    counted(Doing(RIGHT["property"][0]), REAL)
    assert (Layer.gram.func.__code__, sys.gettrace()) == before


def test_a_function_without_source_is_counted():
    assert counted(as_detector(eval("lambda H, y: y @ H")), REAL) == Count(24, "counted")


class Whitened(Mmse):
    def detect(self, problem):
        return super().detect(dataclasses.replace(problem, H=problem.H * 1.0))


def test_a_declaration_that_is_passed_on_gains_the_work_around_it():
    declared = Mmse().detect(vectors_of(REAL)[0]).operations
    assert counted(Mmse(), REAL) == Count()
    assert counted(Whitened(), REAL) == Count(declared + 24, "counted")


def mmse_complex(H, y, noise_var):
    gram = H.conj().T @ H + noise_var * np.eye(H.shape[1])
    return np.linalg.solve(gram, H.conj().T @ y)


def mmse_filter(H, y, noise_var):
    adjoint = H.conj().swapaxes(-1, -2)
    W = np.linalg.inv(adjoint @ H + noise_var * np.eye(H.shape[-1])) @ adjoint
    return np.einsum("...nm,...m->...n", W, y) / np.einsum("...nm,...mn->...n", W, H).real


@dataclasses.dataclass(frozen=True)
class RealMmse(Detector):
    name = "real-mmse"
    by_filter: bool = False

    def detect(self, problem):
        H, ridge = problem.H, problem.noise_var / np.mean(problem.levels**2)
        if self.by_filter:
            return Detection(mmse_filter(H, problem.y, ridge))
        gram = np.einsum("bmi,bmj->bij", H, H) + ridge * np.eye(H.shape[2])
        return Detection(np.linalg.solve(gram, H.mT @ problem.y[..., None])[..., 0])


@pytest.mark.parametrize("size", [(2, 2), (8, 64), (32, 32)])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_mmse_costs_about_the_same_however_it_is_written(size, modulation):
    problem = problem_of(*size, modulation, trials=1)
    bundled = Mmse().detect(problem).operations
    ways = [as_detector(mmse_complex), as_detector(mmse_filter, batched=True)]
    for detector in [ways[0](), ways[1](), RealMmse(), RealMmse(by_filter=True)]:
        assert 1 / 3 < counted(detector, problem).operations / bundled < 3
