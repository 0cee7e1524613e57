"""Ctrl-C, and signs of life, in work that would take hours."""

import signal
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="signals"),
]
START = """
import signal, jax, jax.numpy as jnp, optax, jaxepi as je
from jaxepi._numerics import waiting
signal.signal(signal.SIGINT, signal.default_int_handler)
waiting.QUIET_SECONDS = 1
key, town = jax.random.key(0), je.WellMixed(10**6)
def run(beta, until, method, **options):
    model = je.SIS(beta, 0.1)
    return je.simulate(model, town, {"I": 99}, [0, until], method, **options)["I"]
def slow(beta):
    return run(beta, 10**5, je.Recurrence(1))[1:]
"""
WORK = {
    "Gillespie": "run(0.3, 1e7, je.Gillespie(), key=key)",
    "Chain": "run(0.3, 1e9, je.Chain(1), key=key, trials=512)",
    "fit": "je.fit(slow, je.Positive(0.3), [5e5], je.Poisson(), starts=10**5)",
    "optax": "je.fit(slow, 0.3, [5e5], je.Poisson(), "
    "optimizer=optax.sgd(1e-14), max_steps=10**6)",
}


@pytest.mark.parametrize("name", WORK)
def test_long_work_shows_progress_and_ends_at_ctrl_c(name):
    script = (
        START + f"try: {WORK[name]}\nexcept KeyboardInterrupt: print(jnp.ones(3).sum())"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            shown = ""
            while "running:" not in shown and "fit:" not in shown:
                shown += (letter := process.stderr.read(1))
                assert letter, shown
            process.send_signal(signal.SIGINT)
            # The limit only tells an end from none.
            assert (
                process.communicate(timeout=60)[0] == "3.0\n" and not process.returncode
            )
        finally:
            process.kill()
