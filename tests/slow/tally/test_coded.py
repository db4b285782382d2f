import mimo_bench
from tests.store.kills import stored_batches
from tests.support import counts, start, wait_until


def test_a_killed_coded_run_resumes_to_the_same_counts(cli, tmp_path):
    flags = "compare -d mmse --n 4 --m 4 --modulation 16qam --snr 11 --code ldpc:k=96,n=192"
    flags += " --trials 20000 --format json"
    store = tmp_path / "runs.db"
    process = start(*flags.split(), "--store", store)
    wait_until(lambda: stored_batches(store))
    process.kill()
    process.communicate()
    assert mimo_bench.load(store)[0]["trials"] < 20_000
    (resumed,), (unbroken,) = cli(flags, "--store", store).rows, cli(flags).rows
    assert counts([resumed]) == counts([unbroken])
    assert resumed["block_errors"] == unbroken["block_errors"] > 0
