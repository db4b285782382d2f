"""Runs the manual's way of bringing in Sionna's CDL channels."""

import numpy as np

from tests.peers.sionna_peer import phy, torch
from tests.support import ROOT, link_of
from tests.test_docs import blocks


def test_the_manuals_example(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippet, command = [text for _, text in blocks(ROOT / "docs/scenarios.md") if "cdl.npy" in text]
    names = {}
    exec(snippet, names)

    response = phy.channel.cir_to_ofdm_channel(torch.zeros(1), names["gains"], names["delays"])
    sionnas = response.squeeze().numpy()
    np.testing.assert_allclose(np.load("cdl.npy"), sionnas, atol=1e-4)

    outcome = cli(command.removeprefix("mimo-bench"), "--format json --workers 1")
    assert outcome.status == 0
    assert {(row["n"], row["m"], row["status"]) for row in outcome.rows} == {(4, 16, "ok")}

    # A detector gets one of Sionna's matrices, scaled to a mean entry power of 1/n.
    problem, _ = next(link_of(channel="cdl.npy", modulation="16qam").batches(15, 1))
    scaled = sionnas / np.sqrt(4 * np.mean(np.abs(sionnas) ** 2))
    assert np.abs(scaled - problem.complex_H[0]).max(axis=(1, 2)).min() < 1e-4
