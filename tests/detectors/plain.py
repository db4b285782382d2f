"""The bundled detectors as their docstrings state them, in NumPy, for the counter to count.

Each takes a problem of one trial, and returns the estimate in real form and the LLRs, if wanted.
"""

import numpy as np
import pytest

from mimo_bench import Detection, Detector
from mimo_bench_detectors.llr import labelling_of
from tests.operations.cases import SYSTEMS, counted, problem_of, vectors_of

NAMES = ("mrc", "zf", "mmse", "admm", "amp", "oamp", "ep")


def native(problem, as_complex=False):
    """`H`, `y`, and the noise variance over the symbols' variance."""
    ridge = problem.noise_var * (2 if problem.scenario.complex_channel else 1)
    if as_complex or problem.scenario.constellation.is_complex:
        return problem.complex_H[0], problem.complex_y[0], ridge
    return problem.H[0], problem.y[0], problem.noise_var


def real_form(problem, x):
    is_complex = problem.scenario.constellation.is_complex
    return np.concatenate([x.real, x.imag]) if is_complex else x.real


def squares(A):
    return (A * A.conj()).real


def shifted(G, shift):
    return G + np.diag(np.broadcast_to(shift, len(G)))


class Factor:
    def __init__(self, A):
        self.L = np.linalg.cholesky(A)

    def solve(self, b):
        return np.linalg.solve(self.L.conj().T, np.linalg.solve(self.L, b))

    def inverse_diagonal(self):
        W = np.linalg.inv(self.L)
        return np.array([squares(W[j:, j]).sum() for j in range(len(W))])

    def inverse(self):
        W, n = np.linalg.inv(self.L), len(self.L)
        S = np.zeros_like(W)
        for j in range(n):
            S[j, : j + 1] = W[j:, j].conj() @ W[j:, : j + 1]
        return S + np.tril(S, -1).conj().T


def answer(problem, u, precision):
    if not problem.wants_llr:
        return u, None
    labelling = labelling_of(problem.scenario.constellation)
    values, half = labelling.values, np.resize(precision, len(u))[:, None] / 2
    if np.iscomplexobj(values):
        targets = np.repeat([values.real, values.imag], len(u) // 2, axis=0)
        exponents = np.add(*np.split(-half * (u[:, None] - targets) ** 2, 2))
    else:
        exponents = -half * (u[:, None] - values) ** 2
    bits = np.repeat(labelling.bits, len(exponents) // len(labelling.bits), axis=0)
    if len(values) == 2:
        found = np.where(bits == 0, exponents[:, None], -exponents[:, None]).sum(axis=2)
    else:
        weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))[:, None] + 1e-300
        found = np.log(np.where(bits, 0, weights).sum(2) / np.where(bits, weights, 0).sum(2))
    llr = np.empty(found.size)
    llr[labelling.positions(len(found))] = found
    return u, llr


def behind_filter(problem, output, G, norms):
    """`output = W y`, `G = W H`, and the squared norms of the rows of `W`."""
    gain = G.diagonal().real
    variance = problem.noise_var * norms + squares(G - np.diag(G.diagonal())).sum(axis=1) / (
        2 if np.iscomplexobj(G) else 1
    )
    return answer(problem, real_form(problem, output / gain), gain**2 / variance)


def wide_filter(problem, W):
    """`W` is the complex filter. For real symbols its real part acts on the real form."""
    H, y, _ = native(problem)
    W = W if np.iscomplexobj(H) or np.isrealobj(W) else np.hstack([W.real, -W.imag])
    return behind_filter(problem, W @ y, W @ H, squares(W).sum(axis=1))


def moments(z, precision, levels):
    exponents = -(np.resize(precision, len(z)) / 2)[:, None] * (z[:, None] - levels) ** 2
    weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    mean = weights @ levels / weights.sum(axis=1)
    return mean, weights @ levels**2 / weights.sum(axis=1) - mean**2


def mrc(_, problem):
    H, y, _ = native(problem)
    if problem.wants_llr:
        G = H.conj().T @ H
        return behind_filter(problem, H.conj().T @ y, G, G.diagonal().real)
    return real_form(problem, H.conj().T @ y / squares(H).sum(axis=0)), None


def zf(options, problem):
    H, y, _ = native(problem, not options.widely_linear and problem.scenario.complex_channel)
    if len(H) < H.shape[1]:
        factor = Factor(H @ H.conj().T)
        u = real_form(problem, H.conj().T @ factor.solve(y))
        return u, wide_filter(problem, H.conj().T @ factor.inverse())[
            1
        ] if problem.wants_llr else None
    factor = Factor(H.conj().T @ H)
    u = real_form(problem, factor.solve(H.conj().T @ y))
    if not problem.wants_llr:
        return u, None
    return answer(problem, u, 1 / (problem.noise_var * factor.inverse_diagonal()))


def mmse(options, problem):
    H, y, ridge = native(problem, not options.widely_linear and problem.scenario.complex_channel)
    factor = Factor(shifted(H.conj().T @ H, ridge))
    x = factor.solve(H.conj().T @ y)
    if options.biased and not problem.wants_llr:
        return real_form(problem, x), None
    if problem.wants_llr and np.iscomplexobj(H) and not problem.scenario.constellation.is_complex:
        u, llr = wide_filter(problem, factor.inverse() @ H.conj().T)
    else:
        loss = ridge * factor.inverse_diagonal()
        precision = (
            (1 - loss) / (loss / 2 if np.iscomplexobj(H) else loss) if problem.wants_llr else 0
        )
        u, llr = answer(problem, real_form(problem, x / (1 - loss)), precision)
    return real_form(problem, x) if options.biased else u, llr


def admm(options, problem):
    H, y, edge = problem.H[0], problem.y[0], problem.levels[-1]
    beta = options.beta_scale * native(problem)[2]
    factor, matched = Factor(shifted(H.T @ H, beta)), H.T @ y
    u, multipliers = factor.solve(matched), 0
    for _ in range(options.max_iter - 1):
        z = np.clip(u + multipliers, -edge, edge)
        multipliers = multipliers - options.gamma * (z - u)
        u = factor.solve(matched + beta * (z - multipliers))
    return u, None


def amp(options, problem):
    H, y, levels = problem.H[0], problem.y[0], problem.levels
    (m, n), energy = H.shape, np.mean(levels**2)
    c = np.resize(squares(native(problem)[0]).sum(axis=0), n)
    x, v, s = np.zeros(n), np.full(n, energy), np.zeros(m)
    for _ in range(options.max_iter):
        V = c @ v / m
        residual, precision = y - H @ x + V * s, 1 / (problem.noise_var + V)
        s, z = residual * precision, x + H.T @ residual / c
        mean, variance = moments(z, c * precision, levels)
        if (mean - x) @ (mean - x) < options.tol**2 * energy * n:
            break
        x, v = x + (1 - options.damping) * (mean - x), v + (1 - options.damping) * (variance - v)
    return answer(problem, z, c * precision)


def oamp(options, problem):
    (H, y, _), sigma2, levels = native(problem), problem.noise_var, problem.levels
    (m, n), G, s = problem.H[0].shape, H.conj().T @ H, np.zeros(problem.H.shape[2])
    for k in range(1, options.max_iter + 1):
        residual = y - H @ (s[: n // 2] + 1j * s[n // 2 :] if np.iscomplexobj(H) else s)
        v2 = (squares(residual).sum() - m * sigma2) / (G.trace().real * n / len(G))
        v2 = max(v2, sigma2 / G.diagonal().real.max() / 1e6)
        factor = Factor(shifted(G, sigma2 / v2))
        g = 1 - sigma2 / v2 * factor.inverse_diagonal().mean()
        r, tau2 = s + real_form(problem, factor.solve(H.conj().T @ residual)) / g, v2 * (1 / g - 1)
        if k < options.max_iter:
            s, w = moments(r, 1 / tau2, levels)
            d = w.mean() / tau2
            s = (s - d * r) / (1 - d) if options.divergence_free else s
    return answer(problem, r, 1 / tau2)


def ep(options, problem):
    H, y, sigma2, levels = problem.H[0], problem.y[0], problem.noise_var, problem.levels
    is_textbook, G, matched = options.variant == "textbook", H.T @ H, H.T @ y
    Lambda = least = np.full(len(G), (1 if is_textbook else 0.5) / np.mean(levels**2))
    gamma = np.zeros(len(G))
    for k in range(1, options.max_iter + 1):
        factor = Factor(shifted(G, sigma2 * Lambda))
        mu, Sigma = factor.solve(matched + sigma2 * gamma), sigma2 * factor.inverse_diagonal()
        p = 1 / Sigma - Lambda
        z = (mu / Sigma - gamma) / p
        if k == options.max_iter:
            return answer(problem, z, p)
        x, v = moments(z, p, levels)
        if is_textbook:
            new = 1 / np.maximum(v, 1e-12) - p
            kept = np.where(new > 0, options.damping, 1)
        else:
            new, kept = np.maximum(1 / np.maximum(v, 0.01 / p) - p, least), options.damping**k
        gamma = kept * gamma + (1 - kept) * (x * (new + p) - p * z)
        Lambda = kept * Lambda + (1 - kept) * new


def kbest(options, problem):
    """The tuned variant on the real tree. Its LLRs take one division for each path."""
    (H, y, ridge), levels, k = native(problem), problem.levels, getattr(options, "k", 1)
    factor = Factor(shifted(H.conj().T @ H, ridge))
    means = real_form(problem, factor.solve(H.conj().T @ y))[None]
    S = problem.noise_var * factor.inverse()
    S = np.block([[S.real, -S.imag], [S.imag, S.real]]) if np.iscomplexobj(S) else S
    left, costs, prior = list(range(len(S))), np.zeros(1), levels**2 / np.mean(levels**2)
    L, variance = np.zeros((len(S), 0)), S.diagonal().copy()
    while left:
        j = left.pop(np.argmax(variance[left] <= variance[left].min() * (1 + 1e-9)))
        scale, column = 1 / np.sqrt(variance[j]), np.zeros(len(S))
        column[left] = (S[left, j] - L[left] @ L[j]) * scale
        variance[left] -= column[left] ** 2
        L = np.column_stack([L, column])
        innovations = (levels - means[:, j, None]) * scale
        children = costs[:, None] + innovations**2 - prior
        parents, chosen = np.unravel_index(children.argsort(axis=None)[:k], children.shape)
        means, costs = means[parents], children[parents, chosen]
        means[:, left] += innovations[parents, chosen, None] * column[left]
        means[:, j] = levels[chosen]
    return means[0], None


class Plain(Detector):
    name = "plain"

    def __init__(self, detector):
        self.options = detector

    def detect(self, problem):
        name = "kbest" if self.options.name == "mmse-sic" else self.options.name
        soft, llr = globals()[name](self.options, problem)
        return Detection(soft[None], llr=None if llr is None else llr[None])


def assert_plain_agrees(detector, system, wants_llr):
    problem = problem_of(**SYSTEMS[system], trials=1, wants_llr=wants_llr)
    found, expected = detector.detect(problem), Plain(detector).detect(problem)
    np.testing.assert_allclose(found.soft, expected.soft, rtol=1e-3, atol=1e-3)
    if expected.llr is not None:
        np.testing.assert_allclose(found.llr.clip(-99, 99), expected.llr.clip(-99, 99), 1e-2, 1e-2)
    count = counted(Plain(detector), problem)
    assert np.mean(found.operations) == pytest.approx(count.operations, rel=0.1), count.note


def assert_same_in_any_batch(detector, system):
    problem = problem_of(**SYSTEMS[system], trials=3, wants_llr=True)
    together = np.broadcast_to(detector.detect(problem).operations, 3)
    alone = [np.sum(detector.detect(vector).operations) for vector in vectors_of(problem)]
    assert together.tolist() == alone
    assert together.min() > 0
