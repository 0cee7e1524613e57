"""A first fit with its intervals, profile and forecast, each time in a new process.

Times leave out the imports. The yardstick is the first Jacobian of a plain diffrax SIR,
which any fit through diffrax must pay for.
"""

import argparse
import importlib.metadata
import tempfile
import time

import numpy as np

from benchmarks import inputs, sides

DAYS = np.arange(15)


def by_jaxepi(cache=None):
    import jax

    import jaxepi as je

    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    key, start = jax.random.key(0), time.perf_counter()

    def in_bed(p):
        return je.simulate(je.SIR(*p), je.WellMixed(763), {"I": 1}, DAYS)["I"][1:]

    guess = [je.Positive(1.0), je.Positive(0.3)]
    fit = je.fit(in_bed, guess, inputs.outbreaks(1)[0], je.Poisson())
    beta, profile = je.uncertainty(fit)["0"], je.profile(fit, "0")
    draws = jax.block_until_ready(je.forecast(fit, key=key))
    return time.perf_counter() - start, [*beta[:2], profile.high, np.mean(draws)]


def by_diffrax():
    import diffrax
    import jax
    import jax.numpy as jnp

    def sir(t, y, rates):
        new, well = rates[0] * y[0] * y[1] / 763, rates[1] * y[1]
        return jnp.stack([-new, new - well, well])

    def in_bed(rates):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(sir), diffrax.Tsit5(), 0.0, 14.0, 0.1, jnp.array([762.0, 1, 0]),
            rates, saveat=diffrax.SaveAt(ts=DAYS[1:]), adjoint=diffrax.ForwardMode(),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        ).ys[:, 1]  # fmt: skip

    rates, start = jnp.array([1.0, 0.3]), time.perf_counter()
    jax.jit(jax.jacfwd(in_bed))(rates).block_until_ready()
    return time.perf_counter() - start, None


def by_scipy():
    from scipy import integrate, optimize

    observed, rng, start = (
        inputs.outbreaks(1)[0],
        np.random.default_rng(0),
        time.perf_counter(),
    )

    def sir(y, t, beta, gamma):
        s, i = y.tolist()
        return -beta * s * i / 763, beta * s * i / 763 - gamma * i

    def in_bed(x):
        return integrate.odeint(sir, [762, 1], DAYS, tuple(np.exp(x).tolist()))[1:, 1]

    def loss(x):
        return np.sum((mean := in_bed(x)) - observed * np.log(np.maximum(mean, 1e-12)))

    def held(beta):
        return optimize.minimize_scalar(
            lambda y: loss([beta, y]), (x[1], x[1] + 0.1)
        ).fun

    x = optimize.minimize(loss, np.log([1, 0.3]), method="Nelder-Mead").x
    slopes = optimize.approx_fprime(x, in_bed, 1e-4)
    covariance = np.linalg.inv(slopes.T @ (slopes / in_bed(x)[:, None]))
    grid = x[0] + covariance[0, 0] ** 0.5 * np.linspace(-4, 4, 20)
    roots = np.sign(grid - x[0]) * np.sqrt(
        2 * abs(np.array([*map(held, grid)]) - loss(x))
    )
    draws = rng.poisson([*map(in_bed, rng.multivariate_normal(x, covariance, 1000))])
    beta, high = np.exp([x[0], np.interp(1.96, roots, grid)])
    answers = [beta, beta * covariance[0, 0] ** 0.5, high, draws.mean()]
    return time.perf_counter() - start, answers


def anew(fn, *args):
    with sides.process() as process:
        return process.submit(fn, *args).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = []
    for _ in range(parser.parse_args().rounds):
        with tempfile.TemporaryDirectory() as cache:
            anew(by_jaxepi, cache)
            sample = {
                "the Jacobian of a plain diffrax SIR": anew(by_diffrax),
                "jaxepi": anew(by_jaxepi),
                "jaxepi, with the persistent cache filled": anew(by_jaxepi, cache),
                "SciPy": anew(by_scipy),
            }
        for _, answers in list(sample.values())[1:3]:
            np.testing.assert_allclose(answers, sample["SciPy"][1], 0.01)
        rounds.append([seconds for seconds, _ in sample.values()])
    print(f"JAX {importlib.metadata.version('jax')}, {sides.CORES} cores, medians\n")
    print("| | seconds | over the Jacobian |\n|---|---|---|")
    medians = np.median(rounds, 0)
    for name, seconds in zip(sample, medians, strict=True):
        print(f"| {name} | {seconds:.2f} | {seconds / medians[0]:.2f} |")
