import contextlib
import resource
import shutil

from hypothesis import given, settings
from hypothesis import strategies as st

import mimo_bench
from mimo_bench import InputError
from tests.store.test_file import FIXTURE
from tests.support import counts, finish


@settings(max_examples=150)
@given(st.randoms(use_true_random=True))
def test_a_flipped_bit_never_changes_a_number(tmp_path_factory, random):
    path = shutil.copy(FIXTURE, tmp_path_factory.getbasetemp() / "flipped.db")
    good, damaged = mimo_bench.load(path).to_dict(), bytearray(FIXTURE.read_bytes())
    damaged[random.choice([i for i, byte in enumerate(damaged) if byte])] ^= 1 << random.randrange(
        8
    )
    path.write_bytes(damaged)
    with contextlib.suppress(InputError):
        assert mimo_bench.load(path).to_dict() == good


def test_a_full_disk_harms_nothing_stored(tmp_path):
    store, flags = tmp_path / "runs.db", {"n": 4, "m": 5, "snr": 0}
    first = mimo_bench.compare("zf", **flags, trials=1000, store=store)
    room = store.stat().st_size + 40_000

    words = [*"compare -d zf --n 4 --m 5 --snr 0 --trials 300000 --store".split(), store]  # noqa: SIM905
    full = finish(
        *words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    assert (full.returncode, full.stderr.count("\n")) == (2, 1)
    assert "free some disk space" in full.stderr
    assert mimo_bench.load(store)[0]["trials"] >= first[0]["trials"]
    resumed = mimo_bench.compare("zf", **flags, trials=300_000, store=store)
    assert counts(resumed) == counts(mimo_bench.compare("zf", **flags, trials=300_000))
