"""`clup-anneal` and `langevin` as their docstrings state them, in NumPy and double precision.

Each takes a problem of one trial.
"""

import math

import numpy as np

from mimo_bench_detectors.annealing.replicas import make_replicas

NOISE = make_replicas(1).noise.astype(float)


def gram(problem):
    if not problem.scenario.constellation.is_complex:
        return problem.H[0].T @ problem.H[0]
    G = problem.complex_H[0].conj().T @ problem.complex_H[0]
    return np.block([[G.real, -G.imag], [G.imag, G.real]])


def nearest(values, candidates):
    return candidates[np.abs(values[..., None] - candidates).argmin(axis=-1)]


def one_round(G, b, levels, sweeps):
    """(n, 16) each replica's best rounding, after the descent."""
    n, middles, rate = len(b), levels[1:] - 1, 1.65 / G.diagonal()
    u, change, kept, kept_slope = np.zeros((4, n, 16))
    least, state = np.full(16, np.inf), sweeps
    for k in range(1, sweeps + 1):
        t, state = 0.05 + 0.55 * k / sweeps, (state * 1664525 + 1013904223) % 2**32
        noise = NOISE[((state >> 24) + np.arange(n)) % len(NOISE)]
        for j in range(n):
            w = u[j] + rate[j] * (b[j] - G[j] @ u) + 0.15 * change[j] + noise[j]
            middle = nearest(w, middles)
            new = middle + np.clip((1 + t) * (w - middle), -1, 1)
            change[j], u[j] = new - u[j], new
        if k >= 0.3 * sweeps and k % 4 == 0:
            rounded = nearest(u, levels)
            slope = G @ rounded - b[:, None]
            cost = np.sum(rounded * (slope - b[:, None]), axis=0)
            better, least = cost < least, np.minimum(cost, least)
            kept[:, better], kept_slope[:, better] = rounded[:, better], slope[:, better]
    for x, slope in zip(kept.T, kept_slope.T, strict=True):
        moved = True
        while moved:
            moved = False
            for j in range(n):
                move = -2 if slope[j] > 0 else 2
                if abs(slope[j]) > G[j, j] and abs(x[j] + move) <= levels[-1]:
                    x[j] += move
                    slope += move * G[j]
                    moved = True
    return kept


def clup_anneal(problem, effort):
    """The winner, and the number of rounds."""
    top, (_, m, n) = len(problem.levels) - 1, problem.H.shape
    unit, levels = problem.levels[-1] / top, np.arange(-top, top + 1, 2.0)
    H, y = problem.H[0], problem.y[0] / unit
    G, b, ends, sweeps, rounds = gram(problem), H.T @ y, [], 16, 1
    while True:
        vectors, counts = np.unique(one_round(G, b, levels, sweeps).T, axis=0, return_counts=True)
        costs = np.sum((y - vectors @ H.T) ** 2, axis=1)
        ends += zip(costs, map(tuple, vectors), counts, strict=True)
        cost, winner, _ = min(ends)
        hits = sum(count for _, vector, count in ends if vector == winner)
        root = (cost * unit**2 / problem.noise_var / m) ** (1 / 3)
        z = min(max((root - 1 + 2 / (9 * m)) / math.sqrt(2 / (9 * m)), -3), 4)
        if hits**2 * sweeps * n >= 400_000 * effort * math.exp(z) or 2 * sweeps > 2048 * effort:
            return unit * np.array(winner), rounds
        sweeps, rounds = 2 * sweeps, rounds + 1


def langevin_ends(problem, trajectories, steps, rng):
    """(trajectories, n) where they end. The score is written as its authors write it."""
    y, levels, noise = problem.y[0], problem.levels, 2 * problem.noise_var
    squares, V = np.linalg.eigh(gram(problem))
    squares, matched = np.maximum(squares, 0), y @ problem.H[0] @ V
    chi = rng.uniform(-1, 1, (trajectories, len(V))) @ V
    for variance in np.geomspace(1, 0.01, 20) ** 2:
        weak = variance * squares <= noise
        Lambda = variance * (1 - variance * squares / noise)
        Lambda[~weak] = variance - noise / squares[~weak]
        rate, spread = 0.3 * Lambda, np.sqrt(2 * 0.3 * 0.5 * Lambda)
        likelihood = rate / np.abs(noise - variance * squares)
        drift, decay, prior = likelihood * matched, likelihood * squares, rate[weak] / variance
        for _ in range(steps):
            move = drift - decay * chi + spread * rng.standard_normal(chi.shape)
            if weak.any():
                shifts = levels[:, None, None] - chi @ V.T
                distances = shifts**2
                weights = np.exp((distances.min(axis=0) - distances) / (2 * variance))
                pull = np.sum(weights * shifts, axis=0) / weights.sum(axis=0)
                move[:, weak] += prior * (pull @ V[:, weak])
            chi = chi + move
    return chi @ V.T


def langevin(problem, trajectories, steps):
    rounded = nearest(langevin_ends(problem, trajectories, steps, problem.rng(0)), problem.levels)
    return rounded[np.sum((problem.y[0] - rounded @ problem.H[0].T) ** 2, axis=1).argmin()]
