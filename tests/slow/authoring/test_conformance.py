import pytest

from tests.authoring.test_conformance import SHORT_RUNS


@pytest.mark.parametrize("name", SHORT_RUNS)
def test_the_slowest_detectors_conform_with_their_defaults(cli, name):
    outcome = cli("check", name)
    assert outcome.status == 0, outcome.out
