"""The counter on PyTorch. The right values are worked out by hand."""

import numpy as np
import pytest

from tests.operations.cases import Doing, counted, problem_of
from tests.support import ROOT

torch = pytest.importorskip("torch")
nn = torch.nn

REAL = problem_of(n=4, m=6, modulation="bpsk")
GRAM = 60
W = torch.randn(5, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
NETWORK = nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 4), nn.Tanh())
NETWORK = NETWORK.double().eval()


class Mixed(nn.Module):
    def forward(self, y):
        return torch.from_numpy(y.numpy() * 2) * y


def gradient(H, y):
    x = torch.ones(4, dtype=H.dtype, requires_grad=True)
    (H @ x - y).sum().backward()


@torch.inference_mode()
def inferring(H, y):
    return NETWORK(y[None]), torch.einsum("mn,m->n", H, y), torch.linalg.solve(H.T @ H, y[:4])


RIGHT = {
    "products": (lambda H, y: (H.T @ y, H * 2, y / y, 1 / y, y**2, H + 1), 24 + 24 + 6 + 12 + 6),
    "gram": (lambda H, y: H.mT @ H, GRAM),
    "weights alone": (lambda H, y: W @ W, 125),
    "complex": (lambda H, y: torch.complex(W, W.T) @ torch.complex(W, W).conj(), 500),
    "network": (lambda H, y: NETWORK(y), 48 + 32 + 4),
    "numpy inside": (lambda H, y: nn.Sequential(Mixed())(y), 12),
    "inference": (inferring, 84 + 24 + GRAM + 40),
    "gradient": (gradient, 48),
    "vmap": (lambda H, y: torch.vmap(lambda row: row @ row)(H), 24),
    "inverse": (lambda H, y: torch.linalg.inv(W) + torch.inverse(W), 250),
    "cholesky": (
        lambda H, y: torch.cholesky_solve(y[:4, None], torch.linalg.cholesky(H.T @ H)),
        GRAM + 40,
    ),
    "qr": (lambda H, y: torch.linalg.qr(H[:, :3]), 90),
    "svd": (lambda H, y: torch.linalg.svd(H, full_matrices=False), 928),
    "pinv": (lambda H, y: torch.linalg.pinv(H), 928 + 120),
    "lstsq": (lambda H, y: torch.linalg.lstsq(H, y[:, None]), 488),
    "eigh": (lambda H, y: torch.linalg.eigh(H.T @ H), GRAM + 288),
    "softmax": (lambda H, y: (H.softmax(1), y.norm(), H.mean(0), H.float().argmax()), 48 + 7 + 4),
    "convolution": (lambda H, y: nn.functional.conv1d(y[None, None], y[None, None, :3]), 12),
}


def with_tensors(work):
    return Doing(lambda H, y: work(torch.tensor(H), torch.tensor(y)))


@pytest.mark.parametrize("name", RIGHT)
def test_ordinary_code_is_counted(name):
    work, expected = RIGHT[name]
    found = counted(with_tensors(work), REAL)
    assert (found.operations, found.note) == (expected, None)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["trace", "compile"])
def test_compiled_networks_are_counted_as_written(how):
    y = torch.tensor(REAL.y[0])
    network = (
        torch.jit.trace(NETWORK, y) if how == "trace" else torch.compile(NETWORK, backend="eager")
    )
    for _ in range(4):
        network(y)
    found = counted(with_tensors(lambda H, y: network(y)), REAL)
    assert (found.operations, found.note) == (84, None)


@pytest.mark.parametrize(
    "work", [lambda H, y: torch.fft.fft(y), lambda H, y: torch.sparse.mm(H.to_sparse(), H.T)]
)
def test_an_operation_without_a_price_leaves_no_count(work):
    found = counted(with_tensors(work), REAL)
    assert found.operations is None
    assert "torch's" in found.note


@pytest.mark.parametrize("wants_llr", [False, True])
def test_oampnet(monkeypatch, wants_llr):
    monkeypatch.syspath_prepend(ROOT / "plugins" / "mimo-bench-oampnet")
    from mimo_bench_oampnet import OampNet

    problem = problem_of(n=8, m=8, wants_llr=wants_llr)
    one, ten = (counted(OampNet(layers=k), problem).operations for k in (1, 10))
    products, once = 3 * 16 * 16, 2 * 8 * 8 * 9 + 4 * 4.5 * 8**3 + 16**3
    layer = (ten - one) / 9
    assert products < layer < 2 * products
    llrs = 8 * 4 * 16 * 2 if wants_llr else 0
    assert np.isclose(one - layer, once + llrs, rtol=0.01)
