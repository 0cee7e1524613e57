"""Fit SIR to influenza in an English boarding school, and draw 10,000 outbreaks."""

import jax
import jax.numpy as jnp

import jaxepi as je

# Boys in bed on days 1 to 14, of 763 (BMJ, 4 March 1978).
observed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
school, ts = je.WellMixed(763), jnp.arange(15)


def in_bed(p):
    return je.simulate(je.SIR(p["beta"], p["gamma"]), school, {"I": 1}, ts)["I"][1:]


guess = {"beta": je.Positive(1.0), "gamma": je.Positive(0.3)}
fit = je.fit(in_bed, guess, observed, je.Poisson())
model = je.SIR(**fit.params)
print(f"beta {fit.params['beta']:.3f}, gamma {fit.params['gamma']:.3f} per day")
print(f"R0 {je.r0(model, school):.2f}")

key = jax.random.key(0)
runs = je.simulate(model, school, {"I": 1}, ts, je.Chain(0.1), key=key, trials=10_000)
ax = je.plot.trajectories(runs, "I", observed={"I": observed})
ax.set(xlabel="day", ylabel="boys in bed")
ax.figure.savefig("boarding_school.png")
print("Saved boarding_school.png")
