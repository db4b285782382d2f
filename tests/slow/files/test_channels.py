import gzip
import pickle
import shlex
import subprocess
import sys

import numpy as np
import pytest

from mimo_bench import InputError
from tests.files.test_channels import H, read, saved


@pytest.mark.parametrize(
    ("name", "dump", "converted"),
    [
        ("my h.pkl", lambda: pickle.dumps(H), "my h-plain.npy"),
        ("h.pkl", lambda: pickle.dumps({"H": H, "snr": [1, 2], "file": "roof"}), "h-plain.npz"),
        ("h.gz", lambda: gzip.compress(pickle.dumps({1: {"up": H, "to": None}})), "h-plain.npz"),
        ("h.npy", lambda: saved({"H": list(H), "fc": 3.5}), "h-plain.npz"),
    ],
)
def test_the_line_that_converts_a_pickle_works(tmp_path, name, dump, converted):
    (tmp_path / name).write_bytes(dump())
    with pytest.raises(InputError, match="could run code") as refusal:
        read(tmp_path / name)
    (code,) = shlex.split(str(refusal.value).partition("python -c")[2])
    subprocess.run([sys.executable, "-c", code], check=True)
    assert np.array_equal(read(tmp_path / converted, norm="none"), H)
