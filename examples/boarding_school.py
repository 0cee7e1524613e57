"""Fit SIR to influenza in an English boarding school, and draw 10,000 outbreaks."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxepi as je

# Boys in bed on days 1 to 14, of 763 (BMJ, 4 March 1978).
observed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
school, ts, key = je.WellMixed(763), jnp.arange(15), jax.random.key(0)


def in_bed(p):
    return je.simulate(je.SIR(p["beta"], p["gamma"]), school, {"I": 1}, ts)["I"][1:]


guess = {"beta": je.Positive(1.0), "gamma": je.Positive(0.3)}
fit = je.fit(in_bed, guess, observed, je.Poisson())
model = je.SIR(**fit.params)
print(f"beta {fit.params['beta']:.3f}, gamma {fit.params['gamma']:.3f} per day")
print(f"R0 {je.r0(model, school):.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
low, _, high = je.summarise(je.forecast(fit, key=key)).quantiles
left.fill_between(ts[1:], low, high, alpha=0.3, label="95% of counts")
left.plot(ts[1:], in_bed(fit.params), label="fitted ODE")
left.plot(ts[1:], observed, "ko", label="observed")
left.set(xlabel="day", ylabel="boys in bed")
left.legend()

runs = je.simulate(model, school, {"I": 1}, ts, je.Chain(0.1), key=key, trials=10_000)
je.plot.trajectories(runs, "I", observed={"I": observed}, ax=right).set(xlabel="day")
figure.savefig("boarding_school.png", bbox_inches="tight")
print("Saved boarding_school.png")
