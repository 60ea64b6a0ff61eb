import pytest
from helpers import needs_kernel

from jaxlie_graph import native


@pytest.fixture(params=[pytest.param("kernel", marks=needs_kernel), "scipy"])
def tree(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(native, "library", lambda: None)
