import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi._numerics.enclosure import hides_change

TINY_RUNS = True
SPAN, HOUR = 3650.0, 1 / 24


def spike(c):
    return jnp.zeros(3651).at[c.astype(int)].set(1)


def box(t, c):
    return abs(t - c) < HOUR / 2


# Each is flat or monotone but for a short while near c.
PULSES = {
    "box": lambda t, c: jnp.where((t > c) & (t < c + HOUR), 1.0, 0),
    "gauss": lambda t, c: jnp.exp(-(((t - c) / HOUR) ** 2)),
    "table": lambda t, c: spike(c)[jnp.floor(t).astype(int)],
    "interp": lambda t, c: jnp.interp(t, jnp.arange(3651.0), spike(c) * 1e5 + 1),
    "cond": lambda t, c: lax.cond(box(t, c), lambda: 2.0 + t, lambda: 0.0),
    "rem": lambda t, c: (t + 5000 - c) % 5000 < HOUR,
    "product": lambda t, c: (t - c) * (t - c) < HOUR**2,
    "sigmoids": lambda t, c: jnp.tanh(99 * (t - c)) - jnp.tanh(99 * (t - c - HOUR)),
    "dip": lambda t, c: 1.0 - (abs(t - c) < 10),
    "on a slope": lambda t, c: t + 1000.0 * (abs(t - c) < 40),
    "day": lambda t, c: jnp.isin(jnp.floor(t), jnp.floor(c)),
    "weeks": lambda t, c: spike(c)[:3647].reshape(-1, 7)[*divmod(t.astype(int), 7)],
    "jumps": lambda t, c: (t > c + jnp.array([0, HOUR])) @ jnp.array([1.0, -1]),
    "cos": lambda t, c: jnp.maximum(jnp.cos((t - c) / 900) - 0.99999, 0),
    "one entry": lambda t, c: jnp.array([1e6, 1e-6 * box(t, c), t]),
    "loop": lambda t, c: lax.fori_loop(0, 2, lambda i, x: x + box(t, c + i), 0.0),
    "checkpoint": jax.checkpoint(lambda t, c: jax.nn.relu(HOUR - abs(t - c))),
}


@pytest.mark.parametrize(
    "name",
    [
        name if i < 4 else pytest.param(name, marks=pytest.mark.slow)
        for i, name in enumerate(PULSES)
    ],
)
def test_a_pulse_is_found_wherever_it_is_and_only_there(name):
    def found(c, a, b):
        return hides_change(lambda t: PULSES[name](t, c), a, b)

    c = np.random.default_rng(0).uniform(200, SPAN - 200, 50)
    a, b = (
        np.concat([0 * c, 0 * c, c + 150]),
        np.concat([SPAN + 0 * c, c - 150, c + 199]),
    )
    hidden = jax.jit(jax.vmap(found))(np.tile(c, 3), a, b).reshape(3, -1)
    assert hidden[0].all() and not hidden[1:].any()


@pytest.mark.slow
def test_wide_bounds_alone_are_no_change(precision):
    """A network's bounds are far wider than its values. Dense samples are the judge."""
    net = eqx.nn.MLP("scalar", 3, 16, 2, jnp.tanh, jnp.exp, key=jax.random.key(0))
    a, b = np.sort(np.random.default_rng(0).uniform(-6, 6, (2, 200)), axis=0)
    found = jax.vmap(lambda a, b: hides_change(net, a, b, 0.002))(a, b)
    values = np.asarray(jax.vmap(jax.vmap(net))(np.linspace(a, b, 500)))
    detour = abs(np.diff(values, axis=0)).sum(0) - abs(values[-1] - values[0])
    turn = (detour / 2 / values.max(0)).max(-1)
    assert not found[turn < 0.0015].any()
    assert (turn > 0.006).any() and found[turn > 0.006].all()
