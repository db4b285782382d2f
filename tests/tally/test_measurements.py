from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mimo_bench
from mimo_bench import Detection, Detector
from mimo_bench.tally.tally import BatchResult, Tally
from tests.support import link_of


@dataclass(frozen=True)
class Descent(Detector):
    """Gradient steps from a random start, 1 to 4 of them depending on the trial."""

    name = "descent"

    def detect(self, problem):
        starts, paths = [], []
        for trial, (H, y) in enumerate(zip(problem.H, problem.y, strict=True)):
            rng = problem.rng(trial)
            path = [0.1 * rng.standard_normal(H.shape[1])]
            for _ in range(rng.integers(1, 5)):
                path.append(path[-1] + 0.3 * H.T @ (y - H @ path[-1]))
            starts.append(path[0])
            paths.append(np.array(path[1:]))
        return Detection(
            np.array([path[-1] for path in paths]),
            iterations=[len(path) for path in paths],
            iterates=paths,
            start=np.array(starts),
            flags={"short": [len(path) == 1 for path in paths]},
        )


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_every_per_iteration_quantity_against_its_definition(modulation):
    flags, trials = {"n": 20, "m": 30, "modulation": modulation}, 50
    (row,) = mimo_bench.compare(Descent, **flags, snr=10, trials=trials, correlations=True)
    problem, sent = next(link_of(**flags).batches(10.0, trials))
    found, level, n = Descent().detect(problem), problem.levels[1], sent.shape[1]

    table, P, Q = np.zeros((trials, 4, 5)), np.zeros((4, 4)), np.zeros((4, 4))
    for t in range(trials):
        u0, H, y = 2.0 * sent[t] - 1, problem.H[t], problem.y[t] / level
        path = [found.start[t], *found.iterates[t], *[found.iterates[t][-1]] * 3]
        u = np.array(path[:5]) / level
        for k in range(1, 5):
            s = u[k - 1] @ u[k] / np.sqrt(n) / np.linalg.norm(u[k - 1])
            xi = np.linalg.norm(y - H @ u[k]) / np.sqrt(n)
            table[t, k - 1] = np.mean(u[k] * u0 < 0), s, u[k] @ u[k] / n, u0 @ u[k] / n, xi
        errors = [np.append(u0 - each, np.sqrt(0.1 * n)) for each in u[1:]]
        P += [[cosine(y - H @ a, y - H @ b) for a in u[1:]] for b in u[1:]]
        Q += [[cosine(a, b) for a in errors] for b in errors]

    keys = ("p_err", "s", "d2", "d1", "xi")
    assert np.allclose([[r[key] for key in keys] for r in row["per_iteration"]], table.mean(0))
    deviations = [[r["sd"][key] for key in keys] for r in row["per_iteration"]]
    assert np.allclose(deviations, table.std(0, ddof=1))
    assert np.allclose(row["P"], P / trials)
    assert np.allclose(row["Q"], Q / trials)
    assert row["per_iteration"][-1]["p_err"] == row["p_err"]
    assert row["per_iteration"][-1]["p_err_ci"] == row["p_err_ci"]
    assert row["iterations_mean"] == np.mean(found.iterations)
    assert row["flags"] == {"short": sum(found.flags["short"])}


def test_bit_symbol_and_vector_errors_against_a_direct_count():
    flags = {"n": 3, "m": 4, "modulation": "16qam"}
    (row,) = mimo_bench.compare("zf", **flags, snr=12, trials=500)
    problem, sent = next(link_of(**flags).batches(12.0, 500))
    soft = np.linalg.pinv(problem.H) @ problem.y[..., None]
    decided = np.abs(soft - problem.levels).argmin(axis=2)
    labels = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
    wrong = decided != sent
    assert row["p_err"] == np.mean(labels[decided] != labels[sent])
    assert row["ser"] == np.mean(wrong[:, :3] | wrong[:, 3:])
    assert row["ver"] == np.mean(wrong.any(axis=1))


@given(st.lists(st.integers(0, 70_000), min_size=1, max_size=20))
def test_counts_survive_packing(values):
    counts = np.array([values, values[::-1]])
    result = BatchResult(
        5, 5 + len(values), Tally(), frozenset(), ("a", "b"), BatchResult.pack(counts)
    )
    assert np.array_equal(list(result.per_trial().values()), counts)
