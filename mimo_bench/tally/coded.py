"""The measurement of `--code`: a trial is a codeword, and errors are counted after decoding."""

import numpy as np

from mimo_bench.link.coded import Decoded
from mimo_bench.link.link import Detected
from mimo_bench.tally.error_rates import count_errors
from mimo_bench.tally.statistics import over_trials
from mimo_bench.tally.tally import Moments, Totals
from mimo_bench.values import Json


def measure_blocks(batch: Detected) -> Json:
    assert isinstance(batch, Decoded)
    wrong = batch.wrong_bits
    # The detector's own decisions, before decoding, summed over each codeword's channel uses.
    bits, symbols = (each.reshape(len(wrong), -1) for each in count_errors(batch))
    return {
        "bit_errors": wrong,
        "symbol_errors": symbols.sum(axis=1),
        "vector_errors": np.count_nonzero(bits, axis=1).astype(np.int64),
        "uncoded_bit_errors": int(bits.sum()),
        "block_errors": int(np.count_nonzero(wrong)),
        "hard_trials": len(wrong) if batch.answer.llr is None else 0,
    }


def report_blocks(totals: Totals) -> Json:
    tally, trials, uses = totals.tally, totals.tally.trials, totals.uses
    counts = ("bit_errors", "symbol_errors", "vector_errors", "block_errors")
    fields: Json = {"trials": trials, "bits": trials * totals.bits, "uses": uses}
    fields |= {name: tally.total(name) for name in counts}
    rates = {"p_err": totals.bits, "ser": uses * totals.n, "ver": uses, "bler": 1}
    if not totals.is_valid:
        others = ["uncoded_p_err", "decoder_seconds_per_trial"]
        return fields | dict.fromkeys([key + ci for key in rates for ci in ("", "_ci")] + others)

    blocks = fields["block_errors"]
    for (key, size), name in zip(rates.items(), counts, strict=True):
        moments = tally.values[name] if key != "bler" else Moments(blocks, blocks, 1)
        # At least this many codewords had an error before decoding.
        erroneous = (
            blocks if key in ("p_err", "bler") else -(-moments.total // (moments.largest or 1))
        )
        interval = over_trials(moments, erroneous, trials, size)
        fields |= {key: moments.total / (trials * size), f"{key}_ci": list(interval)}
    fields["uncoded_p_err"] = tally.total("uncoded_bit_errors") / (trials * totals.sent_bits)
    fields["decoder_seconds_per_trial"] = tally.total("decoder_seconds") / trials
    if tally.total("hard_trials"):
        fields["notes"] = ["has no LLRs, so its hard decisions are decoded"]
    return fields
