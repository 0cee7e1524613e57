"""What a gradient costs: `ODE` beside a Runge-Kutta `scan`, in NUTS too; and pairs."""

import argparse
import time

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import lax

import jaxepi as je
from benchmarks import inputs


def timed(fn, x):
    """The seconds of a first call and of the fastest later one, and the result."""
    fn, seconds = jax.jit(fn), []
    while len(seconds) < 3 or sum(seconds[1:]) < 1:
        start = time.perf_counter()
        result = jax.block_until_ready(fn(x))
        seconds.append(time.perf_counter() - start)
    return seconds[0], min(seconds[1:]), result


def runge_kutta(slope, start, days):
    """The last row of `y` on each day, which starts from zero, by steps of one day."""

    def day(y, t):
        y = y.at[-1].set(0)
        a = slope(t, y)
        b = slope(t + 0.5, y + a / 2)
        c = slope(t + 0.5, y + b / 2)
        y = y + (a + 2 * b + 2 * c + slope(t + 1, y + c)) / 6
        return y, y[-1]

    return lax.scan(day, start, jnp.arange(float(days)))[1]


def ages(groups):
    """SEIR over 200 days, with beta in 30 knots: our loss, that by hand, and a point."""
    sizes, contacts, knots = inputs.ages(groups)
    people, first = je.Groups(sizes, contacts), np.full(groups, 10.0)
    sizes, contacts = jnp.asarray(sizes), jnp.asarray(contacts)

    def ours(x):
        model = je.SEIR(je.Knots(knots, x), 0.25, 0.2)
        run = je.simulate(model, people, {"I": first}, range(201))
        return jnp.sqrt(run.flow("S", "E")).sum()

    def by_hand(x):
        def slope(t, y):
            new = jnp.interp(t, knots, x) * y[0] * (contacts * y[2] / sizes).sum(1)
            return jnp.stack([-new, new - 0.25 * y[1], 0.25 * y[1] - 0.2 * y[2], new])

        start = jnp.stack([sizes - first, 0 * first, first, 0 * first])
        return jnp.sqrt(runge_kutta(slope, start, 200).sum(1)).sum()

    return ours, by_hand, jnp.full(len(knots), 0.03)


SIZES, DAYS = np.linspace(5e4, 4e5, 8), 100


def regions_in_groups(beta, gamma, first):
    """Each day's cases of SIR in eight regions, each with its own three parameters."""
    people = je.Groups(SIZES, np.eye(8))
    run = je.simulate(
        je.SIR(beta, gamma),
        people,
        {"I": first},
        range(DAYS + 1),
        detail=True,
        throw=False,
    )
    return run.detail_flow("S", "I")


def regions_by_vmap(beta, gamma, first):
    def one(beta, gamma, first, size):
        setting = je.SIR(beta, gamma), je.WellMixed(size), {"I": first}
        return je.simulate(*setting, range(DAYS + 1), throw=False).flow("S", "I")

    return jax.vmap(one, out_axes=1)(beta, gamma, first, jnp.array(SIZES))


def regions_by_hand(beta, gamma, first):
    def slope(t, y):
        new = beta * y[0] * y[1] / SIZES
        return jnp.stack([-new, new - gamma * y[1], new])

    return runge_kutta(slope, jnp.stack([SIZES - first, first, 0 * first]), DAYS)


TRUTH = np.linspace(0.3, 0.5, 8), np.linspace(0.1, 0.2, 8), np.linspace(20.0, 5.0, 8)


def regions(cases):
    def loss(x):
        return jnp.sqrt(cases(*x)).sum()

    return loss, lambda x: jnp.sqrt(regions_by_hand(*x)).sum(), jnp.array(TRUTH)


def beside_a_scan(name, ours, by_hand, x):
    value = timed(ours, x)
    ours, by_hand = (timed(jax.grad(f), x) for f in (ours, by_hand))
    np.testing.assert_allclose(ours[2], by_hand[2], 0, 0.01 * abs(by_hand[2]).max())
    print(
        f"| {name} | {ours[0]:.1f} | {1e3 * value[1]:.3g} | {1e3 * ours[1]:.3g} "
        f"| {1e3 * by_hand[1]:.3g} | {ours[1] / by_hand[1]:.1f} |",
        flush=True,
    )


def solvers():
    print("| model | first call (s) | value (ms) | gradient | by hand | ratio |")
    print("|---|---|---|---|---|---|")
    for groups in options.groups:
        beside_a_scan(f"SEIR in {groups:,} groups, 30 knots", *ages(groups))
    beside_a_scan("8 regions as `Groups`", *regions(regions_in_groups))
    beside_a_scan("8 regions by `vmap`", *regions(regions_by_vmap))


def sampler():
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    observed = np.random.default_rng(0).poisson(regions_by_hand(*TRUTH))

    def model(cases):
        x = numpyro.sample(
            "x", dist.Normal(np.log([[0.4], [0.15], [10]]), np.ones((3, 8)))
        )
        numpyro.sample("y", dist.Poisson(cases(*jnp.exp(x)) + 1e-3), obs=observed)

    # The curvature at the truth scales every sampler alike.
    truth = jnp.log(jnp.array(TRUTH))
    slopes = jax.jacfwd(lambda x: 2 * regions_by_hand(*jnp.exp(x)) ** 0.5)(truth)
    slopes = np.asarray(slopes, float).reshape(-1, truth.size)
    spread = jnp.asarray(np.linalg.inv(slopes.T @ slopes + np.eye(truth.size)))

    def drawn(cases):
        """The seconds for each gradient, and the draws."""
        kernel = NUTS(
            lambda: model(cases),
            init_strategy=init_to_value(values={"x": truth}),
            inverse_mass_matrix=spread,
            dense_mass=True,
            adapt_mass_matrix=False,
        )
        chain = MCMC(kernel, num_warmup=300, num_samples=1, progress_bar=False)
        chain.warmup(jax.random.key(0))

        def turn(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z["x"], state.num_steps)

        _, seconds, (x, steps) = timed(
            lambda state: lax.scan(turn, state, length=2000)[1], chain.post_warmup_state
        )
        return seconds / steps.sum(), np.asarray(x, float)

    print(
        "| model | a gradient (ms) | ratio | gap in means (sd) | in sds | least ESS |"
    )
    print("|---|---|---|---|---|---|")
    unit, theirs = drawn(regions_by_hand)
    for cases in (regions_by_hand, regions_in_groups, regions_by_vmap):
        seconds, x = (unit, theirs) if cases is regions_by_hand else drawn(cases)
        mean = abs(x.mean(0) - theirs.mean(0)) / theirs.std(0)
        print(
            f"| {cases.__name__} | {1e3 * seconds:.3g} | {seconds / unit:.1f} "
            f"| {mean.max():.2f} | {abs(x.std(0) / theirs.std(0) - 1).max():.0%} "
            f"| {effective_sample_size(x[None]).min():.0f} |",
            flush=True,
        )


def pairs():
    print("| nodes | value (ms) | gradient | over its value | over the independent's |")
    print("|---|---|---|---|---|")
    for nodes in options.nodes:
        graph = je.Graph.from_networkx(nx.barabasi_albert_graph(nodes, 3, seed=0))
        init = {"I": np.arange(nodes) < 10}

        def size(closure, graph=graph, init=init):
            method = je.Recurrence(closure=closure)
            return lambda beta: je.final_size(
                je.simulate(
                    je.SIR(je.Prob(beta), je.Prob(0.2)), graph, init, [0, 100], method
                )
            )

        value = timed(size("pair"), 0.05)[1]
        pair, other = (
            timed(jax.grad(size(x)), 0.05)[1] for x in ("pair", "independent")
        )
        print(
            f"| {nodes:,} | {1e3 * value:.3g} | {1e3 * pair:.4g} | {pair / value:.1f} "
            f"| {pair / other:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["solvers", "pairs", "sampler"])
    parser.add_argument("--groups", type=int, nargs="*", default=[3, 16, 1600])
    parser.add_argument("--nodes", type=int, nargs="*", default=[1000, 10_000, 100_000])
    options = parser.parse_args()
    for part in options.parts:
        {"solvers": solvers, "pairs": pairs, "sampler": sampler}[part]()
