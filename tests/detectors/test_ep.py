import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

import mimo_bench
from mimo_bench_detectors.ep import ExpectationPropagation
from mimo_bench_detectors.mmse_sic import MmseSic
from tests.detectors.algebra.systems import draw, nearest


def ep_by_leaving_out(H, y, noise_var, levels, iterations, damping):
    """Estimate each symbol with its own filter, which takes the others' priors for noise."""
    n, energy = H.shape[1], np.mean(levels**2)
    gamma, Lambda, path = np.zeros(n), np.full(n, 1 / (2 * energy)), []
    for k in range(1, iterations + 1):
        means, variances, z = gamma / Lambda, 1 / Lambda, np.empty(n)
        for j in range(n):
            others = np.arange(n) != j
            noise = noise_var * np.eye(len(y)) + H[:, others] * variances[others] @ H[:, others].T
            w = np.linalg.solve(noise, H[:, j])
            p = w @ H[:, j]
            z[j] = w @ (y - H[:, others] @ means[others]) / p
            weights = softmax(-p * (z[j] - levels) ** 2 / 2)
            x = weights @ levels
            v = max(weights @ (levels - x) ** 2, 0.01 / p)
            v = min(v, 1 / (p + 1 / (2 * energy)))
            gamma[j] = damping**k * gamma[j] + (1 - damping**k) * (x / v - p * z[j])
            Lambda[j] = damping**k * Lambda[j] + (1 - damping**k) * (1 / v - p)
        path.append(z)
    return path


@pytest.mark.parametrize(("n", "m", "modulation"), [(4, 4, "16qam"), (9, 6, "bpsk")])
@pytest.mark.parametrize("damping", [0, 0.9])
def test_each_iterate_is_the_leave_one_out_estimate(n, m, modulation, damping):
    problem = draw(n, m, 14, modulation, trials=5, iterates=True).problem
    detection = ExpectationPropagation(6, damping).detect(problem)
    expected = [
        ep_by_leaving_out(H, y, problem.noise_var, problem.levels, 6, damping)
        for H, y in zip(problem.H, problem.y, strict=True)
    ]
    np.testing.assert_allclose(detection.iterates, expected, atol=1e-5)
    np.testing.assert_array_equal(detection.soft, detection.iterates[:, -1])
    assert detection.iterations.tolist() == [6] * 5


@pytest.mark.parametrize("variant", ["tuned", "textbook"])
def test_small_systems_are_solved_as_large_ones_are(variant, monkeypatch):
    problem = draw(5, 7, 12, "16qam", trials=11, iterates=True).problem
    small = ExpectationPropagation(variant=variant).detect(problem)
    monkeypatch.setattr("mimo_bench_detectors.algebra.gaussian.small_systems", lambda *_: None)
    large = ExpectationPropagation(variant=variant).detect(problem)
    np.testing.assert_allclose(small.iterates, large.iterates, atol=1e-7)
    np.testing.assert_array_equal(small.flags["unconverged"], large.flags["unconverged"])


def test_flags_the_trials_whose_decisions_still_change():
    problem = draw(8, 8, 16, "16qam", trials=100, iterates=True).problem
    detector = ExpectationPropagation(max_iter=4)
    decided = nearest(detector.detect(problem).iterates, problem.levels)
    changed = (decided[:, -1] != decided[:, -2]).any(axis=1)
    assert 0 < changed.sum() < 100
    flags = detector.detect(replace(problem, wants_iterates=False)).flags
    np.testing.assert_array_equal(flags["unconverged"], changed)


def test_beats_cancellation_on_a_square_system():
    systems = draw(16, 16, 20, "16qam", trials=1000)
    ep, sic = (
        systems.wrong_symbols(systems.decide(detector)).mean()
        for detector in (ExpectationPropagation(), MmseSic())
    )
    assert ep < sic / 2


@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"max_iter": 10**9}, {"damping": 1}, {"damping": -0.1}]
)
def test_refuses_options_out_of_range(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* is out of range: give"):
        ExpectationPropagation(**options)


def textbook_ep(H, y, noise_var, levels, iterations, beta):
    """Equations 28 to 38 of Céspedes et al., with `beta` the share of the old value."""
    gamma, Lambda, path = np.zeros(H.shape[1]), np.full(H.shape[1], 1 / levels.var()), []
    for _ in range(iterations):
        Sigma = np.linalg.inv(H.T @ H / noise_var + np.diag(Lambda))
        mu, sigma2 = Sigma @ (H.T @ y / noise_var + gamma), Sigma.diagonal()
        h2 = sigma2 / (1 - sigma2 * Lambda)
        t = h2 * (mu / sigma2 - gamma)
        path.append(t)
        for i in range(len(t)):
            weights = softmax(-((t[i] - levels) ** 2) / (2 * h2[i]))
            mean = weights @ levels
            variance = max(weights @ (levels - mean) ** 2, 1e-12)
            if 1 / variance - 1 / h2[i] > 0:
                gamma[i] = beta * gamma[i] + (1 - beta) * (mean / variance - t[i] / h2[i])
                Lambda[i] = beta * Lambda[i] + (1 - beta) * (1 / variance - 1 / h2[i])
    return path


@pytest.mark.parametrize(("options", "beta"), [({}, 0.9), ({"damping": 0.93}, 0.93)])
@pytest.mark.parametrize(("n", "m", "modulation"), [(4, 4, "16qam"), (9, 6, "4pam")])
def test_the_textbook_variant_follows_the_paper(n, m, modulation, options, beta):
    problem = draw(n, m, 12, modulation, trials=10, iterates=True).problem
    expected = [
        textbook_ep(H, y, problem.noise_var, problem.levels, 10, beta)
        for H, y in zip(problem.H, problem.y, strict=True)
    ]
    detection = ExpectationPropagation(variant="textbook", **options).detect(problem)
    np.testing.assert_allclose(detection.iterates, expected, atol=1e-4)


def test_a_label_shows_the_damping_unless_it_is_that_variants_default():
    specs = ["ep", "ep:damping=0.9", "ep:variant=textbook", "ep:damping=0.93,variant=textbook"]
    rows = mimo_bench.compare(specs, n=2, trials=2, workers=1)
    found = {row["label"]: row["options"]["damping"] for row in rows}
    assert found == dict(zip(specs, [0.93, 0.9, 0.9, 0.93], strict=True))


def test_the_textbook_variant_survives_copying():
    textbook = ExpectationPropagation(variant="textbook")
    assert pickle.loads(pickle.dumps(textbook)) == textbook
    assert replace(textbook, max_iter=5) == ExpectationPropagation(5, 0.9, variant="textbook")
    assert replace(textbook, variant="tuned") == ExpectationPropagation(damping=0.9)
