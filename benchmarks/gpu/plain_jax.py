"""What a user would write in plain JAX, with diffrax for the equations and pypomp for the
filter. Each function gives a call and its outcomes."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks import inputs, measles


def _mapped(trial, trials, outcome):
    run, keys = jax.jit(jax.vmap(trial)), jax.random.split(jax.random.key(0), trials)
    return lambda: run(keys), outcome


def mixed_chain(scale, trials):
    def step(x, key):
        a, b = jax.random.split(key)
        new, gone = (
            jax.random.binomial(a, x[0], -jnp.expm1(-0.3e-6 * x[1])),
            jax.random.binomial(b, x[1], -np.expm1(-0.1)),
        )
        x = x[0] - new, x[1] + new - gone, x[2] + gone
        return x, (*x, new, gone)

    return _mapped(
        lambda key: lax.scan(step, (1e6 - 10, 10.0, 0.0), jax.random.split(key, 200))[
            1
        ],
        trials,
        lambda x: x[1][:, 69],
    )


def graph_chain(scale, trials):
    edges, size = np.array(inputs.network(scale).edges), 10_000 * scale
    senders, receivers = np.r_[edges, edges[:, ::-1]].T
    order = np.argsort(receivers)
    senders, receivers = senders[order], receivers[order]

    def step(x, key):
        near = jax.ops.segment_sum(
            (x == 1)[senders].astype(int), receivers, size, indices_are_sorted=True
        )
        moves = jax.random.uniform(key, (size,)) < jnp.where(
            x == 0, 1 - 0.95**near, jnp.where(x == 1, 0.1, 0.05)
        )
        x = jnp.where(moves, (x + 1) % 3, x)
        return x, (x == 1).sum()

    def trial(key):
        first = (
            jax.random.uniform(jax.random.fold_in(key, 2**30), (size,)) < 0.01
        ).astype(jnp.int8)
        return lax.scan(step, first, jax.random.split(key, 100))[1]

    return _mapped(trial, trials, lambda x: x[:, -1])


def walkers(scale, trials):
    def step(x, key):
        (place, ill), (a, b) = x, jax.random.split(key)
        place = jnp.clip(place + jax.random.randint(a, place.shape, -1, 2), 0, 337)
        cell = place[0] * 338 + place[1]
        near = jnp.zeros(338**2, int).at[cell].add(ill.astype(int))[cell]
        ill |= jax.random.uniform(b, ill.shape) < 1 - 0.3**near
        return (place, ill), ill.sum()

    def trial(key):
        place = jax.random.randint(jax.random.fold_in(key, 2**30), (2, 1000), 0, 338)
        return lax.scan(
            step, (place, jnp.arange(1000) < 20), jax.random.split(key, 600)
        )[1]

    return _mapped(trial, trials, lambda x: x[:, -1])


def mixed_events(scale, trials):
    def event(x):
        s, i, t, key = x
        key, own = jax.random.split(key)
        u, infection = jax.random.uniform(own, (2,), minval=1e-9), 0.3e-4 * s * i
        rate = infection + 0.1 * i
        t = t - jnp.log(u[0]) / rate
        fires, infects = t < 1, u[1] * rate < infection
        return s - (fires & infects), i + fires * jnp.where(infects, 1, -1), t, key

    def day(x, _):
        s, i, _, key = lax.while_loop(
            lambda x: x[2] < 1, event, (x[0], x[1], 0.0, x[2])
        )
        return (s, i, key), (s, i)

    return _mapped(
        lambda key: lax.scan(day, (9990, 10, key), length=200)[1],
        trials,
        lambda x: x[1][:, 39],
    )


def seir(scale, trials):
    def slope(t, y, p):
        new = p[0] * y[0] * y[2] / 1e6
        return jnp.stack(
            [-new, new - p[1] * y[1], p[1] * y[1] - p[2] * y[2], p[2] * y[2]]
        )

    def solve(p):
        options = {
            "saveat": diffrax.SaveAt(ts=jnp.arange(201.0)),
            "stepsize_controller": diffrax.PIDController(1e-5, 1e-3),
        }
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0,
            200,
            None,
            jnp.array([1e6 - 10, 0, 10, 0]),
            p,
            **options,
        ).ys

    run, rates = jax.jit(jax.vmap(solve)), jnp.asarray(inputs.seir_rates(scale))
    return lambda: run(rates), lambda x: x[:, 60, 2]


def threshold(scale, trials):
    def step(age, _):
        ill = jnp.pad((age > 0) & (age <= 6), ((0, 0), (1, 1), (1, 1))).astype(
            jnp.uint8
        )
        n = age.shape[1]
        near = sum(ill[:, a : a + n, b : b + n] for a in range(3) for b in range(3))
        age = jnp.where(age > 0, jnp.minimum(age + 1, 7), near >= 3).astype(jnp.uint8)
        return age, ((age > 0) & (age <= 6)).sum((1, 2))

    run, grids = (
        jax.jit(lambda x: lax.scan(step, x, length=40)[1]),
        jnp.asarray(inputs.grids(scale), jnp.uint8),
    )
    return lambda: run(grids), lambda x: x.max(0)


def ages_gradient(scale, trials):
    """Runge and Kutta's steps of a day."""
    sizes, contacts, knots = inputs.ages()

    def loss(x):
        def slope(t, y):
            new = jnp.interp(t, knots, x) * y[0] * (contacts * y[2] / sizes).sum(1)
            return jnp.stack([-new, new - 0.25 * y[1], 0.25 * y[1] - 0.2 * y[2], new])

        def day(y, t):
            y = y.at[3].set(0)
            a = slope(t, y)
            b = slope(t + 0.5, y + a / 2)
            c = slope(t + 0.5, y + b / 2)
            y = y + (a + 2 * b + 2 * c + slope(t + 1, y + c)) / 6
            return y, y[3].sum()

        start = jnp.stack(
            [sizes - 10, jnp.zeros(16), jnp.full(16, 10.0), jnp.zeros(16)]
        )
        return jnp.sum(jnp.sqrt(lax.scan(day, start, jnp.arange(200.0))[1]))

    x, gradient = jnp.full(len(knots), 0.03), jax.jit(jax.grad(loss))
    return lambda: gradient(x), lambda x: x.sum(keepdims=True)


def london(scale, particles):
    return lambda: measles.peer("filtered", measles.LONDON, particles, 0), np.atleast_1d
