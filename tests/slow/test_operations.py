"""What every variant declares, against the count of its plain form or of its own kernels."""

import math
from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy.linalg import blas, lapack

from mimo_bench import Detection, Detector
from mimo_bench.operations import algebra, observer, prices
from mimo_bench_detectors import cost, jit, ml
from mimo_bench_detectors.algebra import arrays, gaussian
from mimo_bench_detectors.convex import blas as convex_blas
from mimo_bench_detectors.convex.programs import Programs
from mimo_bench_detectors.search import (
    any_points,
    beam,
    hard_trial,
    max_log,
    quadratic,
    semidefinite,
    tuning,
)
from tests.detectors import plain
from tests.operations.cases import (
    BUNDLED,
    SYSTEMS,
    cases,
    on_real_tree,
    problem_of,
)


def triangular(_, *args, **__):
    a, b = (each for each in args if np.ndim(each))
    return algebra.substitution(a, prices.columns(b))


def extension(_, R, rows, known, ridge):
    k, m = rows.shape
    return m * (k * (k + 1) - known * (known + 1)) / 2 + cost.cholesky(k) - cost.cholesky(known)


# What does not run as Python: calls of BLAS and LAPACK, and the kernels that `plain` has covered.
COMPILED = {
    lapack.dpotrf: lambda _, a, **__: cost.cholesky(len(a)),
    lapack.dpotri: lambda _, a, **__: 2 * cost.cholesky(len(a)),
    lapack.dpotrs: lambda *args, **__: 2 * triangular(None, *args[1:]),
    **dict.fromkeys([lapack.dtrtrs, blas.strmm, blas.strsm], triangular),
    convex_blas.extend_cholesky: extension,
    Programs._borrow: prices.free,
    arrays.correlate: lambda _, H, y: H.size,
    quadratic._tiny_equations: lambda found, H, y: (
        algebra.product(H.mT, H) + H.size + found[0].size
    ),
    any_points.square: lambda _, value: algebra.parts(value),
    any_points.tie_widths: prices.free,  # a guard against rounding
    np.linalg.qr: lambda _, a, mode: algebra.qr(a[:, a[0].any(axis=1)], 0),  # without its padding
    ml._guess: lambda guess, *_: guess.operations,
    gaussian.GaussianPosterior: prices.free,
    gaussian.GaussianPosterior.joint: lambda found, own: (
        algebra.product(own._H.mT, own._H) + algebra.inverse(found[1]) + found[1].size / 2
    ),
}


class InKernels(observer.Observer):
    """Follows kernels as Python, and leaves out the products of indices."""

    def _dispatch(self, function, args, kwargs):
        if function is jit.short_loops:
            return None
        if hasattr(function, "__func__"):
            function, args = function.__func__, (function.__self__, *args)
        if price := COMPILED.get(function):
            result = self._unobserved(lambda: function(*args, **kwargs))
            self.total += self._unobserved(lambda: price(result, *args, **kwargs))
            return result
        if isinstance(function, numba.core.dispatcher.Dispatcher):
            function = function.py_func
        if function is math.sqrt:  # in a kernel it gives NaN, and does not raise
            function = np.sqrt
        return super()._dispatch(function, args, kwargs)

    def call(self, function, args, kwargs):
        is_operator = getattr(function, "__module__", None) == "_operator"
        if is_operator and all(isinstance(each, int | np.integer | np.bool_) for each in args):
            return function(*args)
        return super().call(function, args, kwargs)

    def _notice(self, frame, *event):
        if frame.f_globals is not globals():
            super()._notice(frame, *event)

    def _detect(self, method, args, kwargs):
        return self._dispatch(method, args, kwargs)


WATCHER = InKernels()  # one for all, so that code is missed only once


def small(system, wants_llr=False):
    sizes = SYSTEMS[system] | {key: SYSTEMS[system][key] * 2 // 3 for key in "nm"}
    return problem_of(**sizes, trials=1, wants_llr=wants_llr)


def assert_kernels_agree(detector, problem):
    watcher, found = WATCHER, detector.detect(problem)
    with np.errstate(all="ignore"):
        followed = watcher.run(detector, problem)
        for _ in range(5):
            if watcher.missed:
                followed = watcher.run(detector, problem)
    assert (watcher.obstacle, watcher.missed) == (None, [])
    np.testing.assert_allclose(followed.soft, found.soft, atol=1e-3)
    # Rounding may take the Python run another way, so it is compared with its own declaration.
    assert np.mean(followed.operations) == pytest.approx(watcher.total, rel=0.1)


SEARCHES = [
    *cases("lr-sic", "polytope", "clup", "clup-plt", "clup-wide", "sdr", "ml"),
    *(case for case in cases("kbest", "mmse-sic") if not on_real_tree(case)),
]


@pytest.mark.parametrize(("detector", "system"), SEARCHES)
def test_a_declaration_is_the_count_of_the_kernels(detector, system):
    assert_kernels_agree(detector, small(system))


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_search_for_llrs_is_declared(system):
    assert_kernels_agree(BUNDLED["ml"](), small(system, wants_llr=True))


@pytest.mark.parametrize("wants_llr", [False, True])
@pytest.mark.parametrize("system", ["real", "qam"])
def test_the_work_on_a_hard_trial_is_declared(system, wants_llr, monkeypatch):
    for module in (ml, max_log):
        monkeypatch.setattr(module, "PLAIN_WORK", 24)
    problem = small(system, wants_llr=wants_llr)
    assert_kernels_agree(BUNDLED["ml"](), problem)


def tune(G, b):
    rng = np.random.default_rng(0)
    tuner = tuning.Tuner(
        replace(hard_trial._first_bound(G, b, 1.0, np.sign(b)[None], rng), headroom=9)
    )
    for _ in range(8):
        tuner.step(beam.sample_tree(tuner.bound, 16, 32, rng))
    beam.k_best(tuner.bound, 16)


@pytest.mark.parametrize("work", [tune, lambda G, b: semidefinite.interior_point(G, b, 1e-6)])
def test_the_steps_that_only_large_trials_reach_are_metered(work):
    class Metered(Detector):
        name = "metered"

        def detect(self, problem):
            H = problem.H[0]
            with cost.metering() as meter:
                work(H.T @ H, H.T @ problem.y[0])
            return Detection(problem.H[:, 0], operations=meter.total)

    assert_kernels_agree(Metered(), problem_of(**SYSTEMS["real"], trials=1))


@pytest.mark.parametrize("wants_llr", [False, True])
@pytest.mark.parametrize(
    ("detector", "system"),
    [*cases(*plain.NAMES), *filter(on_real_tree, cases("kbest", "mmse-sic"))],
)
def test_a_declaration_is_the_count_of_the_plain_algorithm(detector, system, wants_llr):
    plain.assert_plain_agrees(detector, system, wants_llr)


@pytest.mark.parametrize(("detector", "system"), [*cases(*BUNDLED)])
def test_a_trial_declares_the_same_in_any_batch(detector, system):
    plain.assert_same_in_any_batch(detector, system)
