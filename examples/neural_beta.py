"""An Equinox network as beta(t), trained by optax on cases simulated from a known beta."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
steps = parser.parse_args().steps
ts = np.arange(121)


class Beta(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t):
        return 0.15 * jnp.exp(self.network(t / 20 - 3))


def truth(t):
    return 0.16 + 0.1 * jnp.cos(t / 14)


def cases(beta):
    run = je.simulate(
        je.SIR(beta, 0.125), je.WellMixed(10**5), {"I": 50}, ts, je.Recurrence(1)
    )
    return run.flow("S", "I")


observed = np.random.default_rng(0).poisson(cases(truth))
beta = Beta(eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=jax.random.key(0)))
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps), b2=0.95)
state = optimizer.init(eqx.filter(beta, eqx.is_array))


@eqx.filter_jit
def train(beta, state):
    slope = eqx.filter_grad(lambda b: -je.Poisson().log_likelihood(cases(b), observed))(
        beta
    )
    updates, state = optimizer.update(slope, state)
    return eqx.apply_updates(beta, updates), state


for _ in range(steps):
    beta, state = train(beta, state)

learnt = jax.vmap(beta)(ts)
print(f"The mean error in beta is {abs(learnt / truth(ts) - 1).mean():.1%}")
figure, ax = plt.subplots(layout="constrained")
ax.plot(ts, truth(ts), "k--", label="true")
ax.plot(ts, learnt, label="learnt")
ax.set(xlabel="day", ylabel="beta")
ax.legend()
figure.savefig("neural_beta.png")
print("Saved neural_beta.png")
