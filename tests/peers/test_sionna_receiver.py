"""Our detectors in Sionna's OFDM receiver, against Sionna's own."""

import numpy as np
import pytest

from mimo_bench import InputError
from tests.peers.sionna_peer import phy, torch
from tests.support import ROOT
from tests.test_docs import blocks

MimoBenchDetector = pytest.importorskip("mimo_bench_sionna.receiver").MimoBenchDetector
ofdm = phy.ofdm


@pytest.fixture(params=["single", "double"])
def precision(request, monkeypatch):
    monkeypatch.setattr(phy.config, "precision", request.param)
    return request.param


class Uplink:
    """Moving users with two streams each, over UMi with estimated channels. With two cells, each
    base station sees the other's user as coloured interference."""

    def __init__(self, cells):
        phy.config.seed = 1
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 5]}
        nulls = {"num_guard_carriers": (2, 1), "dc_null": True}
        self.grid = ofdm.ResourceGrid(7, 28, 30e3, 2, 2, **pilots, **nulls)
        served = np.eye(2, dtype=int) if cells == 2 else [[1, 1]]
        self.streams = phy.mimo.StreamManagement(served, 2)
        models, batch, no = phy.channel.tr38901, 16, 0.05
        ue = models.AntennaArray(1, 1, "dual", "cross", "omni", 3.5e9)
        bs = models.AntennaArray(1, 4, "dual", "cross", "38.901", 3.5e9)
        model = models.UMi(3.5e9, "low", ue, bs, "uplink")
        users, site, turns, tilt, *rest = phy.channel.gen_single_sector_topology(
            batch, 2, "umi", min_ut_velocity=10.0, max_ut_velocity=20.0
        )
        sites = torch.cat([site, site + torch.tensor([150.0, 0, 0])], 1)[:, :cells]
        model.set_topology(users, sites, turns, tilt.repeat(1, cells, 1), *rest)
        self.bits = phy.mapping.BinarySource()([batch, 2, 2, 4 * self.grid.num_data_symbols])
        sent = ofdm.ResourceGridMapper(self.grid)(phy.mapping.Mapper("qam", 4)(self.bits))
        self.y = phy.channel.OFDMChannel(model, self.grid, normalize_channel=True)(sent, no)
        self.h, error = ofdm.LSChannelEstimator(self.grid, "lin")(self.y, no)
        self.noise = error, no

    def detected(self, block):
        return block(self.y, self.h, *self.noise)

    def ours(self, spec, output="bit", **options):
        detector = MimoBenchDetector(spec, "16qam", output=output, **options)
        return self.detected(ofdm.OFDMDetector(detector, output, self.grid, self.streams))

    def lmmse(self, output, demapping, **options):
        link = self.grid, self.streams, "qam", 4
        return self.detected(ofdm.LinearDetector("lmmse", output, demapping, *link, **options))


@pytest.mark.parametrize("cells", [1, 2])
def test_our_mmse_gives_sionnas_error_count(cells, precision):
    link = Uplink(cells)
    ours, theirs = link.ours("mmse"), link.lmmse("bit", "app")
    assert ours.dtype == theirs.dtype
    # In single precision, Sionna's own LLRs are off by up to 0.02.
    exact = phy.mimo.LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")
    exact = link.detected(ofdm.OFDMDetector(exact, "bit", link.grid, link.streams))
    np.testing.assert_allclose(ours, exact, atol=1e-4 if precision == "single" else 1e-6)
    errors = [int(((llr > 0) != link.bits).sum()) for llr in (ours, theirs)]
    assert 100 < errors[0] == errors[1] < link.bits.numel() / 4
    for output in ("bit", "symbol"):
        hard = link.ours("mmse", output, hard_out=True)
        assert torch.equal(hard, link.lmmse(output, "maxlog", hard_out=True))


def test_our_mmse_pic_gives_sionnas_extrinsic_llrs(precision):
    link = Uplink(1)
    prior = 2 * torch.randn_like(link.bits) + 2 * (2 * link.bits - 1)
    given, layout = (link.y, link.h, prior, *link.noise), (link.grid, link.streams)
    qam = {"constellation_type": "qam", "num_bits_per_symbol": 4}

    def ours(**options):
        detector = MimoBenchDetector("mmse-pic", "16qam", **options)
        return ofdm.OFDMDetectorWithPrior(detector, "bit", *layout, **qam)(*given)

    peer = phy.mimo.MMSEPICDetector("bit", "app", **qam)
    theirs = ofdm.OFDMDetectorWithPrior(peer, "bit", *layout, **qam)(*given)
    np.testing.assert_allclose(ours(), theirs, atol=1e-2, rtol=1e-3)
    assert torch.equal(ours(hard_out=True) > 0, ours() + prior > 0)


def system(*batch, m=4, n=2):
    torch.manual_seed(0)
    y, h, root = (torch.randn(*batch, m, k, dtype=torch.complex128) for k in (1, n, m))
    return y[..., 0], h, root @ root.mH + torch.eye(m)


@pytest.mark.parametrize("batch", [(), (5,), (2, 1, 3)])
@pytest.mark.parametrize(
    ("modulation", "kind", "bits"), [("bpsk", "pam", 1), ("4pam", "pam", 2), ("16qam", "qam", 4)]
)
def test_any_batch_shape_and_constellation(batch, modulation, kind, bits):
    given = system(*batch)
    peer = phy.mimo.MaximumLikelihoodDetector("bit", "maxlog", 2, kind, bits, precision="double")
    ours = MimoBenchDetector("ml", modulation)(*given)
    np.testing.assert_allclose(ours.clip(-15, 15), peer(*given).clip(-15, 15), atol=1e-6)


def test_batch_axes_broadcast():
    y, h, s = system(3)
    detector = MimoBenchDetector("mmse", "qpsk")
    expected = detector(y, h[0].expand_as(h), s[0].expand_as(s))
    np.testing.assert_allclose(detector(y, h[0], s[0]), expected, atol=1e-9)


def test_a_detector_without_llrs_gives_bits_or_is_refused():
    _, h, s = system(50)
    bits = torch.randint(2, (50, 2, 4)).double()
    y = (h @ phy.mapping.Mapper("qam", 4, precision="double")(bits))[..., 0]
    assert torch.equal(MimoBenchDetector("mmse-sic", "16qam", hard_out=True)(y, h, s / 1e6), bits)
    with pytest.raises(InputError, match="has no LLRs; pass hard_out=True"):
        MimoBenchDetector("lr-sic", "16qam")(y, h, s)


def test_bad_input_is_refused():
    (y, h, s), mmse = system(3), MimoBenchDetector("mmse", "qpsk")
    for call, reason in [
        (lambda: mmse(y, h, 0 * s), "not positive definite"),
        (lambda: mmse(y, h.mT, s), "the shapes"),
        (lambda: mmse(y, h, s, torch.zeros(3, 2, 2)), "takes no priors"),
        (lambda: mmse(y, h, s, torch.zeros(3, 2, 4)), "an LLR for each bit"),
        (lambda: MimoBenchDetector("mmes", "qpsk")(y, h, s), "unknown detector"),
        (lambda: MimoBenchDetector("mmse", "qpsk", output="symbol"), "hard_out=True"),
    ]:
        with pytest.raises(InputError, match=reason):
            call()


def test_the_manuals_example():
    (example,) = [text for kind, text in blocks(ROOT / "docs/how-to/sionna.md") if kind == "python"]
    phy.config.seed, names = 0, {}
    exec(example, names)
    own = ofdm.LinearDetector("lmmse", "bit", "app", names["grid"], names["streams"], "qam", 4)
    llr = own(names["y"], names["h_hat"], names["err_var"], 0.1)
    assert 0 < names["errors"] == ((llr > 0) != names["bits"]).sum()
