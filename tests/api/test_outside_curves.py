"""`export` and `score` with several SNRs, LLRs, codes and training data."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import mimo_bench

FLAGS = "--n 3 --m 4 --modulation 16qam --trials 120"
SNRS = (8, 12, 16)
JSON = "-d zf --workers 1 --format json"


pytestmark = pytest.mark.usefixtures("here")


def zero_force(data):
    return (np.linalg.pinv(data["H"]) @ data["y"][..., None])[..., 0]


def llrs(data):
    """Zero-forcing's max-log LLRs, from the exported `labels`: (..., trials, n, bits)."""
    gains = np.sum(np.abs(np.linalg.pinv(data["H"])) ** 2, axis=-1)
    variance = np.multiply.outer(data["noise_var"], gains)
    cost = np.abs(zero_force(data)[..., None] - data["constellation"]) ** 2 / variance[..., None]
    return np.stack(
        [cost[..., bit == 1].min(-1) - cost[..., bit == 0].min(-1) for bit in data["labels"].T], -1
    )


@pytest.fixture
def exported(cli):
    def export(flags, file="data.npz"):
        assert cli(f"export {file} --force {flags}").status == 0
        return dict(np.load(file))

    return export


@pytest.fixture
def x(exported):
    """Estimates, (SNRs, trials, n). Three SNRs and three antennas fit an array in two ways."""
    return zero_force(exported(f"{FLAGS} --snr 8,12,16"))


def curve(rows, label, field="bit_errors"):
    return {row["snr_db"]: row[field] for row in rows if row["label"] == label}


def assert_as_zf(rows, label, snrs=SNRS):
    assert tuple(curve(rows, label)) == snrs
    assert curve(rows, label) == curve(rows, "zf")
    assert len(set(curve(rows, label).values())) == len(snrs)


def format_of(data):
    return json.loads(data["mimo_bench"].tobytes())["format"]


def test_each_snr_of_an_export_is_the_export_of_that_snr(cli, exported):
    flags = f"{FLAGS} --csi-error 0.1 --symbols"
    whole, one = exported(f"{flags} --snr 8,12"), exported(f"{flags} --snr 12")
    assert (format_of(whole), format_of(one)) == (2, 1)
    for name in one.keys() - {"mimo_bench"}:
        has_snrs = name in ("y", "noise_var", "snr_db")
        assert np.array_equal(whole[name][1] if has_snrs else whole[name], one[name]), name
    index = np.abs(one["symbols"][..., None] - one["constellation"]).argmin(-1)
    assert np.array_equal(one["labels"][index].reshape(120, 12), one["bits"])

    assert "to train, export with --training" in cli(f"export data.mat {flags} --snr 8,12").err
    matlab = loadmat("data.mat")
    assert np.array_equal(matlab["y"], whole["y"].T)
    assert np.array_equal(1 - 2 * matlab["labels"], 1 - 2 * whole["labels"])
    assert set(np.unique(1 - 2 * whole["bits"])) == {-1, 1}


@pytest.mark.parametrize(
    "flags", ["--modulation 8psk", "--channel awgn", "--code ldpc:k=24,n=48", "--training"]
)
def test_what_the_first_release_cannot_read_has_format_2(exported, flags):
    assert format_of(exported(f"--n 2 --m 2 --trials 2 {flags}")) == 2


def test_an_array_gives_one_curve_with_verdicts_and_a_target(cli, refused, x):
    savemat("out.mat", {"xhat": x.T, "last": x[-1].T})
    assert "--axes stn (SNR x trial x antenna) or --axes nts" in refused("score data.npz out.mat")
    outcome = cli(f"score data.npz out.mat --axes nts --name mine {JSON} --baseline zf --target .1")
    assert outcome.err == "scoring xhat in out.mat as mine at 8,12,16 dB\n"
    assert_as_zf(outcome.rows, "mine")
    assert [pair["difference"] for pair in curve(outcome.rows, "mine", "paired").values()] == [
        0
    ] * 3
    mine, zf = json.loads(outcome.out)["required_snr"]
    assert 8 < mine["snr_db"] == zf["snr_db"] < 16
    compared = cli(f"compare {FLAGS} --snr 8,12,16 {JSON}").rows
    assert curve(compared, "zf") == curve(outcome.rows, "mine")


def test_a_cell_has_an_entry_for_each_snr(cli, x):
    savemat("mine.mat", {"xhat": np.fromiter((each.T for each in x), object)})
    assert_as_zf(cli(f"score data.npz mine.mat {JSON}").rows, "mine")


def test_files_find_their_snrs_by_name_by_snr_db_or_by_order(cli, x):
    for snr, each, letter in zip(SNRS, x, "abc", strict=True):
        np.save(f"k8_{snr}.npy", each)
        np.save(f"two-{snr}dB.npy", each)
        np.savez(f"{letter}.npz", x=each, snr_db=snr)
        np.save(f"{letter}.npy", each)
    by_name = " ".join(sorted(map(str, Path().glob("[kt]*.npy"))))  # 12 and 16 come before 8
    rows = cli(f"score data.npz {by_name} {JSON}").rows
    assert_as_zf(rows, "k8")
    assert_as_zf(rows, "two")
    names = "--name p --name p --name p --name q --name q --name q"
    rows = cli(f"score data.npz c.npz a.npz b.npz a.npy b.npy c.npy {names} {JSON}").rows
    assert_as_zf(rows, "p")
    assert_as_zf(rows, "q")
    rows = cli(f"score data.npz c.npy a.npy --name q --snr 16,8 {JSON}").rows
    assert_as_zf(rows, "q", (8, 16))


def test_files_whose_snrs_are_in_doubt_are_refused(refused, x):
    for name, each in zip(["a", "b", "c", "d_8dB", "d_12dB"], [*x, *x[:2]], strict=True):
        np.save(name, each)
    for words, remedy in {
        "b.npy a.npy c.npy --name q": "give the files' SNRs with --snr",
        "a.npy b.npy c.npy": "one --name",
        "a.npy b.npy --name q": "2 of the SNRs 8,12,16",
        "d_12dB.npy d_8dB.npy --snr 8,12": "d_12dB.npy is for 12 dB",
        "a.npy b.npy --name q --snr 8": "two sets of decisions at 8 dB",
        "a.npy --snr 9": "choose from 8,12,16",
        "a.npy --snr 8 --name ZF": "another detector's",
        "a.npy b.npy c.npy --name p --name q": "once for each of the 3 files",
    }.items():
        assert remedy in refused(f"score data.npz {words}")


def test_a_reversed_or_repeated_snr_is_warned_of(cli, x):
    np.save("back.npy", x[::-1])
    np.save("same.npy", x[[0, 1, 1]])
    warnings = cli(f"score data.npz back.npy same.npy --axes stn {JSON}").err
    assert "back.npy at 16 dB: it has more errors than at 12 dB" in warnings
    assert "same.npy at 16 dB: it is the same as at 12 dB" in warnings


def test_calls_join_in_a_store_until_the_decisions_change(cli, exported):
    def score(snr, spoiled=0):
        x = zero_force(exported(f"{FLAGS} --snr {snr}"))
        x[120 - spoiled :] *= -1
        np.save("u.npy", x)
        return cli(f"score data.npz u.npy --name mine --store s.db {JSON}")

    first = [score(snr).rows[0]["bit_errors"] for snr in (8, 12)]
    assert_as_zf(cli("report s.db --format json").rows, "mine", (8, 12))

    changed = score(12, spoiled=1)  # in the last batch alone
    assert "stand beside them as @v2" in changed.err
    assert changed.rows[0]["bit_errors"] > first[1]
    again = score(12)
    assert (again.rows[0]["bit_errors"], "warning" in again.err) == (first[1], False)
    rows = cli("report s.db --format json").rows
    assert_as_zf(rows, "mine@v1", (8, 12))
    assert curve(rows, "mine@v2") == {12: changed.rows[0]["bit_errors"]}


CROSS = """
from mimo_bench import Constellation, hookimpl

@hookimpl
def mimo_constellations():
    return [Constellation("cross", [1, 2j, -1, -2j], {})]
"""


@pytest.mark.parametrize("modulation", ["4pam", "16qam", "8psk", "cross --plugin cross.py"])
def test_llrs_give_the_errors_of_their_signs_and_their_gmi(cli, exported, modulation):
    Path("cross.py").write_text(CROSS.format([2, 0, 1, 3]))
    data = exported(f"--n 3 --m 4 --trials 120 --snr 8,12 --symbols --modulation {modulation}")
    llr = llrs(data)
    savemat("soft.mat", {"llr": llr.reshape(2, 120, -1).T, "bits": data["bits"].T})
    plugin = modulation.partition(" ")[2]
    rows = cli(f"score data.npz soft.mat --llr --soft {plugin} {JSON}").rows
    assert_as_zf(rows, "soft", (8, 12))
    agreeing = llr.reshape(2, 120, -1) * (1 - 2 * data["bits"])
    rates = llr.shape[-1] * (1 - np.logaddexp(0, -agreeing).mean(axis=(1, 2)) / np.log(2))
    assert list(curve(rows, "soft", "gmi_unscaled").values()) == pytest.approx(rates)

    np.save("hard.npy", zero_force(data))
    assert_as_zf(cli(f"score data.npz hard.npy {plugin} {JSON}").rows, "hard", (8, 12))


def test_labels_that_changed_since_the_export_are_refused(exported, refused):
    Path("cross.py").write_text(CROSS.format([2, 0, 1, 3]))
    Path("other.py").write_text(CROSS.format([0, 1, 2, 3]))
    np.save("u.npy", llrs(exported("--n 3 --m 4 --modulation cross --plugin cross.py")))
    assert "other labels" in refused("score data.npz u.npy --llr --plugin other.py")


def test_infinite_llrs_are_clipped_and_a_sign_is_mended_by_its_remedy(cli, refused, exported):
    np.save("u.npy", -np.inf * llrs(exported(f"{FLAGS} --snr 12")))
    assert "LLRs need --llr" in refused("score data.npz u.npy")
    assert "add --scale -1" in refused("score data.npz u.npy --llr")
    rows = cli(f"score data.npz u.npy --llr --soft --scale -1 {JSON}").rows
    assert_as_zf(rows, "u", (12,))
    assert (rows[0]["llr_confidence"], rows[0]["gmi"] > 0) == ("over-confident", True)


def test_codewords_are_decoded_from_llrs_or_from_estimates(cli, exported):
    flags = "--n 2 --m 2 --modulation 16qam --code ldpc:k=48,n=96 --coherence 4 --trials 300"
    data = exported(f"{flags} --snr 13 --symbols")
    assert (data["H"].shape, data["uses"], data["message"].shape) == ((3600, 2, 2), 12, (300, 48))

    @mimo_bench.as_detector
    def hard(H, y):
        return np.linalg.pinv(H) @ y

    class Soft(mimo_bench.Detector):
        name = "soft"

        def detect(self, problem):
            arrays = {"H": problem.complex_H, "y": problem.complex_y}
            return mimo_bench.Detection(None, llr=llrs(data | arrays))

    ours = mimo_bench.compare(
        [Soft(), hard], n=2, m=2, modulation="16qam", code="ldpc:k=48,n=96", coherence=4,
        trials=300, snr=13, workers=1,
    )  # fmt: skip
    np.save("uses.npy", llrs(data))
    np.save("words.npy", llrs(data).reshape(300, 96).T)
    np.save("x.npy", zero_force(data))
    theirs = cli(f"score data.npz uses.npy words.npy --llr {JSON}").rows[:2]
    theirs += cli(f"score data.npz x.npy {JSON}").rows[:1]
    for row, same in zip(theirs, [ours[0], ours[0], ours[1]], strict=True):
        for field in ("trials", "block_errors", "bit_errors", "bler_ci", "uncoded_p_err"):
            assert row[field] == same[field]
    assert 0 < theirs[0]["bler"] < theirs[2]["bler"] < 1
    assert "has no LLRs, so its hard decisions are decoded" in theirs[2]["notes"]


def test_training_data_is_the_sample_and_is_never_scored(cli, refused, exported):
    data = exported(f"{FLAGS} --snr 8:16:4 --training", "train.npz")
    drawn = mimo_bench.sample(120, n=3, m=4, modulation="16qam", snr=list(SNRS))
    for name, array in vars(drawn).items():
        assert np.array_equal(data[name], array), name
    assert set(data["snr_db"]) == set(SNRS)
    assert not np.isin(data["H"], exported(FLAGS)["H"]).any()
    cli(f"export train.mat {FLAGS} --snr 8:16:4 --training")
    assert np.array_equal(loadmat("train.mat")["H"][:, :, 7], data["H"][7])
    np.save("u.npy", zero_force(data))
    assert "holds training data" in refused("score train.npz u.npy")
    assert "holds training data" in refused("score data.npz train.mat")
    assert "leave --code out" in refused("export t.npz --n 2 --training --code ldpc:k=24,n=48")
