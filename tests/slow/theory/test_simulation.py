from tests.theory.settings import assert_confirmed


def test_a_large_qam_system():
    point = {"n": 96, "alpha": 1.5, "snr": 10, "modulation": "16qam"}
    assert_confirmed(["polytope", "zf", "mmse", "amp", "ep"], 0.05, trials=120, **point)
