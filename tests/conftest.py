import pytest

from glmfast import _core


@pytest.fixture(params=_core.instruction_sets())
def every_kernel(request):
    """Runs the test once for each instruction set that this machine has."""
    usual = _core.instruction_set()
    _core.use_instruction_set(request.param)
    yield
    _core.use_instruction_set(usual)
