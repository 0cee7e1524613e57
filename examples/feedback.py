"""A hand-written `scan` over `step`: lock down above 400 cases, and reopen below 100."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxepi as je

chain, town = je.Chain(), je.WellMixed(50_000)


def outbreak(key):
    def day(carry, _):
        state, locked = carry
        locked = state["I"] > jnp.where(locked, 100, 400)
        model = je.SEIR(jnp.where(locked, 0.08, 0.4), 1 / 3, 1 / 5)
        state = chain.step(model, town, state, key=key)
        return (state, locked), (state["I"], locked)

    start = chain.init(je.SEIR(0.4, 1 / 3, 1 / 5), town, {"I": 20}, key=key)
    return jax.lax.scan(day, (start, False), length=365)[1]


infectious, locked = jax.vmap(outbreak)(jax.random.split(jax.random.key(0), 1000))
for name, x in (("days in lockdown", locked.sum(1)), ("peak", infectious.max(1))):
    mean, _, (low, high) = je.summarise(x, [0.025, 0.975])
    print(f"{name}: {mean:.0f} (95% of trials: {low:.0f} to {high:.0f})")

figure, ax = plt.subplots(layout="constrained")
ax.plot(infectious[0], "k", label="one trial")
shade = {"color": "0.85", "transform": ax.get_xaxis_transform(), "label": "lockdown"}
ax.fill_between(range(365), 0, 1, locked[0], **shade)
ax.set(xlabel="day", ylabel="infectious")
ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
figure.savefig("feedback.png")
print("Saved feedback.png")
