"""Checks that an outside detector's estimates or LLRs are what they are said to be.

Bits, probabilities, a wrong scale or another bit order would be scored without complaint, to a
wrong error rate. The checks compare the values with what was sent, but never change one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench.errors import InputError
from mimo_bench.values import Array

_SIGMAS = 4.5  # how sure a statistical check must be
_FEWEST = 16  # symbols, for such a check
_GUESSING = "it is no better than guessing; check the order of the trials, and the export"


class Sent(NamedTuple):
    """What was sent. A row is a channel use, and a codeword has `uses` of them.

    Attributes:
        symbols: (rows, n).
        bits: (rows, n, bits per symbol).
        points: the constellation.
        is_gray: whether it is PAM or square QAM with Gray labels.
    """

    symbols: Array
    bits: Array
    points: Array
    uses: int = 1
    is_gray: bool = False


def checked_estimates(
    where: str, estimates: Array, sent: Sent, scale: float | None, is_logical: bool
) -> tuple[Array, list[str]]:
    """The estimates, (rows, n), times `scale`, and any warnings. With a scale, no fault is sure."""
    symbols, points = sent.symbols, sent.points
    _check_values(where, estimates, symbols, points, is_logical, scale is not None)
    estimates = (estimates if np.iscomplexobj(points) else estimates.real) * (scale or 1)
    unfilled = _unfilled(estimates, points)
    finding: tuple[str | None, bool] = None, False
    if not unfilled.all():
        finding = _fault(estimates[~unfilled], symbols[~unfilled], points, scale or 1)
    return estimates, _warnings(where, unfilled, *finding, scale)


def checked_llrs(
    where: str, llr: Array, sent: Sent, scale: float | None
) -> tuple[Array, list[str]]:
    """The same for LLRs, (rows, n × bits). Infinite ones stay, for the host to clip."""
    if np.iscomplexobj(llr):
        raise InputError(f"{where} is complex, and LLRs are real; save LLRs, or leave --llr out")
    if bad := int(np.isnan(llr).any(axis=1).sum()):
        raise InputError(
            f"{where} holds NaN in {bad} of the {len(llr)} trials; give 0 for a bit that is unknown"
        )
    _check_filled(where, llr)
    if llr.min() >= 0 and sent.bits.sum() > 3:
        raise InputError(
            f"{where} is never negative, like bits or probabilities; save log(P(0) / P(1))"
        )
    with np.errstate(over="ignore"):
        llr = llr * (scale or 1)
    unfilled = np.asarray(~llr.any(axis=1))
    signs = np.sign(llr.reshape(sent.bits.shape)[~unfilled]).astype(np.float32)
    truth = 1 - 2 * sent.bits[~unfilled].astype(np.float32)
    finding = _llr_fault(signs, truth, sent.is_gray, scale or 1)
    return llr, _warnings(where, unfilled, *finding, scale)


def with_guessing(warnings: list[str], bit_error_rate: float) -> list[str]:
    """A rate near one half has its warning, even if it is from too few trials to be sure."""
    return (
        [*warnings, _GUESSING] if bit_error_rate >= 0.4 and _GUESSING not in warnings else warnings
    )


def check_parts(where: str, estimates: Array, sent: Sent) -> None:
    """Refuse pairs of real numbers that were read as complex, but are something else."""
    if np.iscomplexobj(sent.points):
        return
    if is_positive(-estimates.imag * sent.symbols):
        raise InputError(f"{where} holds a score for each symbol; save the symbols themselves")
    later_bits = sent.bits.reshape(len(estimates), -1)[:, estimates.shape[1] :]
    if later_bits.shape == estimates.shape:
        agreeing = np.sign(estimates.imag) * (1.0 - 2.0 * later_bits)
        if is_positive(agreeing) or is_positive(-agreeing):
            raise InputError(f"{where} holds a number for each bit; add --llr if they are LLRs")


def _warnings(
    where: str, unfilled: Array, fault: str | None, is_sure: bool, scale: float | None
) -> list[str]:
    if is_sure and scale is None:
        raise InputError(f"{where}: {fault}, or --scale 1 to score it as it is")
    warnings = []
    if unfilled.any():
        warnings.append(
            f"{unfilled.sum()} of the {len(unfilled)} trials seem never to have been filled in "
            f"(the first is {unfilled.argmax()}, from 0), and are scored as they stand"
        )
    return warnings + ([fault] if fault else [])


def _check_filled(where: str, values: Array) -> None:
    if not values.any():
        raise InputError(
            f"{where} is zero in all {len(values)} trials; save it once it is filled in"
        )


def _llr_fault(signs: Array, truth: Array, is_gray: bool, scale: float) -> tuple[str | None, bool]:
    """As `_fault`. `signs` are the LLRs', and `truth` is +1 for a sent 0; both (rows, n, bits)."""
    agreeing = signs * truth
    if is_positive(-agreeing.mean(axis=2)) and not _misorder(-signs, truth):
        return f"the signs are reversed, for log(P(0) / P(1)); add --scale {-scale:.10g}", True
    if found := _misorder(signs, truth):
        # With other labels than Gray's, shrunken estimates get an inner bit wrong more often than
        # right, but not by much.
        return found[1], is_gray or found[0] > 0.4
    if agreeing[..., 0].size < 10 * _FEWEST:
        return None, False
    if not is_positive(agreeing.mean(axis=2)):
        return _GUESSING, False
    guessed = [bit for bit in range(truth.shape[2]) if not is_positive(agreeing[..., bit])]
    if guessed and agreeing.mean(axis=(0, 1)).max() > 0.99:
        return f"bit {guessed[0] + 1} of a symbol is no better than a guess; check `labels`", False
    return None, False


def _misorder(signs: Array, truth: Array) -> tuple[float, str] | None:
    """If another order of the LLRs agrees better: the most that a bit gains by it, and the remedy.

    Each way to group the LLRs by antenna is tried with the best order and signs of a symbol's
    bits. Those are fitted on half of the rows and judged on the others, so luck gains nothing.
    """
    rows, n, bits = truth.shape
    groupings = {"": signs}
    if min(n, bits) > 1:
        by_bit = signs.reshape(rows, bits, n).swapaxes(1, 2)
        groupings["the first bits of all antennas come first"] = by_bit
    if n > 1 and bits > 2 and bits % 2 == 0:
        by_part = signs.reshape(rows, 2, n, bits // 2).swapaxes(1, 2).reshape(truth.shape)
        groupings["the real parts' bits of all antennas come first"] = by_part
    findings = []
    for fault, grouped in groupings.items():
        order, flips = _best_order(grouped[::2], truth[::2])
        gain = (grouped[1::2, :, order] * flips - signs[1::2]) * truth[1::2]
        if is_positive(gain.mean(axis=2)):
            regroup = f"{fault}; save them antenna by antenna, or correct --axes"
            remedy = regroup if fault else _order_fault(order, flips)
            findings.append((gain.mean(), float(gain.mean(axis=(0, 1)).max()), remedy))
    return max(findings)[1:] if findings else None


def _best_order(signs: Array, truth: Array) -> tuple[Array, Array]:
    """For each bit of a symbol, the place of the LLR that suits it best, and that LLR's sign."""
    from scipy.optimize import linear_sum_assignment

    matches = np.tensordot(truth, signs, ((0, 1), (0, 1)))
    bits, order = linear_sum_assignment(np.abs(matches), maximize=True)
    return order, np.where(matches[bits, order] < 0, -1, 1)


def _order_fault(order: Array, flips: Array) -> str:
    faults = []
    if (order != np.arange(len(order))).any():
        held = ", ".join(map(str, np.argsort(order) + 1))
        faults.append(
            f"a symbol's bits seem to come in the order {held} of the columns of `labels`"
        )
    if (flips < 0).any():
        inverted = ", ".join(map(str, np.flatnonzero(flips < 0) + 1))
        faults.append(f"the sign is reversed for column {inverted} of `labels`")
    return f"{', and '.join(faults)}; take each point's bits from the exported `labels`"


def _check_values(
    where: str, estimates: Array, sent: Array, points: Array, is_logical: bool, is_scaled: bool
) -> None:
    """Refuse what cannot be symbols."""
    if bad := int(np.sum(~np.isfinite(estimates).all(axis=1))):
        raise InputError(
            f"{where} holds NaN or infinity in {bad} of the {len(sent)} trials; decide every symbol"
        )
    _check_filled(where, estimates)
    if np.iscomplexobj(points) and not np.iscomplexobj(estimates):
        raise InputError(
            f"{where} is real, but the symbols are complex; save it as complex or as [Re; Im]"
        )
    parts, known = _parts(estimates, points), _parts(points, points)
    if is_logical and len(np.unique(np.abs(known).round(9))) > 1:
        raise InputError(f"{where} is logical, which gives only signs; save the symbols themselves")
    if is_logical:
        return
    remedy = "save symbols on the scale of the exported `constellation`"
    is_whole = (parts == parts.round()).all()
    if is_whole and parts.min() < 0 and not is_scaled and not _is_round(points):
        step = _grid_step(points)
        if not math.isclose(step, 1) and np.isin(parts, [0, *(known / step).round(6)]).all():
            raise InputError(
                f"{where} is on the unscaled grid of odd integers; add --scale {step:.10g}"
            )
    if parts.min() >= 0 > known.min() and (parts != 1).any():
        if is_whole:
            raise InputError(f"{where} holds whole numbers, like bits or indices; {remedy}")
        if np.sum(_parts(sent, points) < 0) > 3:
            raise InputError(f"{where} is never negative, like probabilities; {remedy}")


def _parts(values: Array, points: Array) -> Array:
    return np.append(values.real, values.imag if np.iscomplexobj(points) else [])


def _grid_step(points: Array) -> float:
    """The factor from the grid of odd integers to the constellation."""
    parts = np.abs(_parts(points, points))
    return float(parts[parts > 1e-9].min())


def _is_round(points: Array) -> bool:
    """Whether all points are equally far from zero, so that the scale changes no decision."""
    return bool(np.allclose(np.abs(points), np.abs(points[0])))


def _unfilled(estimates: Array, points: Array) -> NDArray[np.bool_]:
    """Trials left at zero, or at the end with one value more often than chance allows."""
    unfilled = np.asarray(~estimates.any(axis=1)) & bool(points.all())
    repeats = np.logical_and.accumulate((estimates == estimates[-1]).all(axis=1)[::-1])[::-1]
    if (repeats.sum() - 1) * estimates.shape[1] * np.log2(len(points)) > 30:
        unfilled |= repeats
    return unfilled


def agreement_of(estimates: Array, sent: Array) -> Array:
    """Per symbol, and whatever the scale: 0 on average for a guess."""
    return np.real(np.sign(estimates) * sent.conj())


def is_positive(samples: Array) -> bool:
    """Whether the mean is above zero beyond doubt."""
    return samples.size >= _FEWEST and samples.mean() > _SIGMAS * samples.std() / samples.size**0.5


def _fault(estimates: Array, sent: Array, points: Array, scale: float) -> tuple[str | None, bool]:
    """What seems wrong with the estimates and its remedy, and whether that is beyond doubt."""
    slips = {f"the signs are reversed; add --scale {-scale:.10g}": -estimates}
    if np.iscomplexobj(points):
        stacked = np.hstack([estimates.real, estimates.imag])
        slips |= {
            "it is conjugated, as by MATLAB's ' in place of .'; save it again": estimates.conj(),
            "real and imaginary parts alternate; save it as complex or as [Re; Im], or add --llr "
            "if these are LLRs": stacked[:, ::2] + 1j * stacked[:, 1::2],
        }
    agreement = agreement_of(estimates, sent)
    gains = {fault: agreement_of(mended, sent) - agreement for fault, mended in slips.items()}
    likeliest = max(gains, key=lambda fault: gains[fault].mean())
    if is_positive(gains[likeliest]):
        return likeliest, True
    if not is_positive(agreement):
        return _GUESSING if sent.size >= 10 * _FEWEST else None, False
    return (None, False) if _is_round(points) else _scale_fault(estimates, sent, points, scale)


def _scale_fault(
    estimates: Array, sent: Array, points: Array, scale: float
) -> tuple[str | None, bool]:
    """An honest estimate x of s lies between the unbiased one, with E[x | s] = s, and the one of
    least squared error, with E[s | x] = x. So x / s is at most 1 on average, and so is s / x."""
    x, s = estimates[sent != 0], sent[sent != 0]
    # Zero-forcing has heavy tails: hence a median, and a fit without the largest estimates.
    ratios = np.sort(np.real(x / s))
    margin = max(int((len(x) - _SIGMAS * len(x) ** 0.5) / 2), 0)
    least, gain, most = ratios[margin], float(np.median(ratios)), ratios[-1 - margin]
    usual = np.abs(x) <= np.quantile(np.abs(x), 0.95)
    power, product = np.abs(x[usual]) ** 2, np.real(x * s.conj())[usual]
    if min(gain, product.sum()) <= 0:
        return None, False
    excess = power.sum() / product.sum()  # over the estimate of least squared error
    # The largest estimates of that kind are as good as the rest; zero-forcing's are mostly noise.
    has_outliers = np.vdot(x, x).real > 1.2 * excess * np.vdot(s, x).real

    def explains(factor: float) -> bool:
        """Whether `factor` makes the file's values one of the two honest kinds."""
        times = scale / factor
        is_unbiased = 0.98 * least < times < 1.02 * most
        return bool(is_unbiased or (not has_outliers and abs(excess / times - 1) < 0.1))

    slips = (_grid_step(points), 2**0.5, 2, sent.shape[1] ** 0.5)
    common = [math.copysign(k, scale) for each in slips for k in (each, 1 / each)]
    fitting = [k for k in common if explains(k) and abs(math.log(k / scale)) > 0.2]
    if least > 1.03:
        fitting, is_sure = [k for k in fitting if k / scale < 1], least > 1.15
    elif has_outliers and most < 0.9 and common[1] in fitting:
        fitting, is_sure = [common[1]], True
    elif is_positive(product - 1.15 * power):
        # Too much regularisation shrinks estimates too, but only where it leaves them noisy.
        noise = excess / gain - 1
        is_sure = is_positive(product - (1.25 if 1 / gain - 1 > 8 * noise else 2.5) * power)
    elif most < 0.9 and common[0] in fitting and np.abs(x).max() > 1.5 * np.abs(points).max():
        # Shrunken, and yet far outside the constellation: noisy estimates of the unscaled grid.
        fitting, is_sure = [common[0]], False
    else:
        return None, False
    factor = fitting[0] if fitting else float(f"{scale / gain:.3g}")
    times = scale / factor
    wrong = f"{times:.3g} times too large" if times > 1 else f"{1 / times:.3g} times too small"
    return f"it seems {wrong} for the constellation; add --scale {factor:.10g}", bool(is_sure)
