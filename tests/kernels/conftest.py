import jax
import pytest

from jaxepi._kernels import launch

ON_GPU = jax.default_backend() != "cpu"


class Kernels:
    """Runs functions with and without kernels, and keeps the sources that it meets."""

    def __init__(self, monkeypatch):
        self.monkeypatch, self.sources, self.refusals = monkeypatch, [], []
        self.write = write = launch.write_source

        def spy(*args):
            try:
                self.sources.append(write(*args))
            except launch.Unsupported as reason:
                self.refusals.append(str(reason))
                raise
            return self.sources[-1]

        monkeypatch.setattr(launch, "write_source", spy)
        self.switch(True)

    def switch(self, on):
        mode = ("auto" if ON_GPU else "host") if on else "off"
        self.monkeypatch.setenv("JAXEPI_KERNELS", mode)

    def both(self, fn):
        """`fn()` through kernels, and by XLA."""
        ours = jax.device_get(fn())
        assert self.sources and not self.refusals, self.refusals
        self.switch(False)
        count, theirs = len(self.sources), jax.device_get(fn())
        assert len(self.sources) == count
        self.switch(True)
        return ours, theirs


@pytest.fixture
def kernels(monkeypatch):
    """On a GPU these are its own kernels, and elsewhere those for the host."""
    if ON_GPU and not launch.has_nvrtc():
        pytest.skip("NVRTC is not installed")
    if not ON_GPU and not launch.has_host_compiler():
        pytest.skip("there is no C++ compiler")
    return Kernels(monkeypatch)
