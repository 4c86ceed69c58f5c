import pytest

from tests.projection.simulated import ageing_test, fit


@pytest.fixture(scope="session")
def model():
    return fit(ageing_test())
