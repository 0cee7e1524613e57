"""The kinds of model in Keeling and Rohani, "Modeling Infectious Diseases in Humans and
Animals", each in a few lines. Time is in days, or in years where a name says so."""

import argparse
import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

YEAR, SIR, SEIR = 365.0, ["S", "I", "R"], ["S", "E", "I", "R"]
MU, CITY, KEY = 1 / (50 * YEAR), je.WellMixed(10**6), jax.random.key(0)


def endemic(model):
    return model.with_transitions(je.Birth("S", MU), je.Death(model.states, MU))


def births_and_deaths(ax):
    model = endemic(je.SIR(520 / YEAR, 1 / 7))
    run = je.simulate(
        model, CITY, {"I": 100, "R": 899_900}, np.arange(0, 40 * YEAR, 20)
    )
    level = je.equilibrium(model, CITY)
    ax.plot(run.ts / YEAR, run["I"], label="I")
    ax.axhline(level["I"], color="k", ls=":", label="equilibrium")
    return f"waves {level.period / YEAR:.2f} years apart", "years"


def mortality_from_the_disease(ax):
    model = je.SIR(0.3, 0.05).with_transitions(
        je.Inflow("S", MU * 10**6), je.Death(SIR, MU), je.Death("I", 0.05)
    )
    run = je.simulate(model, CITY, {"I": 10}, np.arange(200))
    ax.plot(run.ts, run["I"], label="I")
    ax.plot(run.ts, sum(run[s] for s in SIR), label="alive")
    return f"{run.flow('I', None).sum():,.0f} die while ill", "days"


def carriers(ax):
    model = je.Model(
        je.Infection("S", "I", 0.2, by={"I": 1.0, "C": 0.1}),
        je.Transition("I", "C", 0.4 * 0.01),
        je.Transition("I", "R", 0.6 * 0.01),
        je.Transition("C", "R", 0.001),
    )
    run = je.simulate(endemic(model), CITY, {"I": 100}, np.arange(0, 15 * YEAR, 10))
    for state in ("I", "C"):
        ax.semilogy(run.ts / YEAR, run[state], label=state)
    return f"R0 {je.r0(endemic(model), CITY):.1f}", "years"


def ageing(ax):
    """Each year, the oldest of each class go up to the next."""
    spans, names = np.array([6, 4, 10, 55]), ["0-5", "6-9", "10-19", "20+"]
    contacts = np.array([[6, 6, 6, 7], [6, 28, 6, 7], [6, 6, 6, 7], [7, 7, 7, 7]]) / 3.4
    ages = je.Groups(10**6 * spans / 75, contacts * spans / 75, labels=names)
    years, older = YEAR * np.arange(1, 40), dict(itertools.pairwise(names))
    model = je.SEIR(1.0, 1 / 8, 1 / 5).with_transitions(
        je.Inflow("S", 10**6 / 75 / YEAR, into="0-5"),
        je.Death(SEIR, [0, 0, 0, 1 / (55 * YEAR)]),
        je.Move(SEIR, SEIR, at=years, fraction=1 / spans, to=older),
    )
    init = {"R": np.array([0.3, 0.7, 0.9, 0.98]) * ages.sizes, "I": 100}
    run = je.simulate(model, ages, init, np.arange(0, 40 * YEAR, 20), detail="counts")
    for name, size in zip(names, ages.sizes, strict=True):
        ax.plot(run.ts / YEAR, run.detail("S", at=name) / size, label=f"{name} in S")
    return "school entry once a year", "years"


def many_strains(ax):
    """Having had one strain halves the risk of the other."""
    parts = []
    for own, other, beta in (("1", "2", 0.7), ("2", "1", 0.6)):
        sick = [f"I{own}", f"J{own}"]
        parts += [
            je.Infection("S", f"I{own}", beta, by=sick),
            je.Transition(f"I{own}", f"R{own}", 1 / 7),
            je.Infection(f"R{other}", f"J{own}", beta / 2, by=sick),
            je.Transition(f"J{own}", "R", 1 / 7),
        ]
    run = je.simulate(
        endemic(je.Model(*parts)), CITY, {"I1": 10, "I2": 1}, np.arange(150)
    )
    for own in "12":
        ax.plot(run.ts, run[f"I{own}"] + run[f"J{own}"], label=f"strain {own}")
    return "partial cross-immunity", "days"


def mosquitoes(ax):
    bites = 0.3
    model = je.Model(
        je.Infection("S", "I", 0.5 * bites, by="Im"),
        je.Transition("I", "S", 1 / 20),
        je.Infection("Sm", "Im", 0.4 * bites, by="I"),
        je.Birth("Sm", 0.1, by=["Sm", "Im"]),
        je.Death(["Sm", "Im"], 0.1),
        reservoirs=["Sm", "Im"],
    )
    run = je.simulate(model, CITY, {"I": 10, "Sm": 2e6}, np.arange(250))
    ax.plot(run.ts, run["I"], label="people")
    ax.plot(run.ts, run["Im"], label="mosquitoes")
    return f"R0 {je.r0(model, CITY, {'Sm': 2e6}):.2f} for each bite", "days"


def seasonal_forcing_and_births(ax):
    def season(mean, amplitude):
        return lambda t: mean * (1 + amplitude * jnp.sin(2 * jnp.pi * t / YEAR))

    for label, contact, birth in (("contacts", 0.1, 0.0), ("births", 0.0, 0.9)):
        model = je.SIR(season(17 / 13, contact), 1 / 13).with_transitions(
            je.Birth("S", season(MU, birth)), je.Death(SIR, MU)
        )
        ts = [0, *np.arange(50 * YEAR, 56 * YEAR, 7)]
        run = je.simulate(model, CITY, {"I": 600, "R": 940_000}, ts)
        ax.plot(run.ts[1:] / YEAR, run["I"][1:], label=f"seasonal {label}")
    return "seasonal contacts drive the larger waves", "years"


def noise_and_imports(ax):
    """In a small town the disease fades out, until a visitor brings it back."""
    visitors = je.Transition("S", "I", 2e-6)
    model = endemic(je.SIR(1.0, 0.1)).with_transitions(visitors)
    ts, init = np.arange(0, 20 * YEAR, 7), {"I": 10, "R": 45_000}
    run = je.simulate(model, je.WellMixed(50_000), init, ts, je.Gillespie(), key=KEY)
    ax.plot(run.ts / YEAR, run["I"], label="I")
    model = endemic(je.SIR(je.WhiteNoise(1.0, 0.5), 0.1)).with_transitions(visitors)
    noisy = je.simulate(model, je.WellMixed(50_000), init, ts, je.Chain(1), key=KEY)
    ax.plot(noisy.ts / YEAR, noisy["I"], label="I, with noise in beta")
    return f"no cases in {np.mean(run['I'] == 0):.0%} of weeks", "years"


def migration(ax):
    towns = je.Groups([10**5] * 5, np.eye(5))
    neighbours = 0.001 * (np.eye(5, k=1) + np.eye(5, k=-1))
    model = je.SIR(0.5, 0.1).with_transitions(je.Travel(SIR, neighbours))
    run = je.simulate(model, towns, {"I": {0: 10}}, np.arange(150), detail="counts")
    ax.plot(run.ts, run.detail("I"), label=[f"town {i}" for i in range(5)])
    return "a wave along a row of towns", "days"


def commuters(ax):
    sizes = {"city": 10**6, "suburb": 10**5, "village": 10**4}
    time_away = {"suburb": {"city": 0.2}, "village": {"suburb": 0.002}}
    region = je.Strata(sizes, "place", commuting={"place": time_away})
    init, ts = {"I": {"city": 10}}, np.arange(100)
    run = je.simulate(je.SIR(0.5, 0.1), region, init, ts, detail="counts")
    ax.plot(run.ts, run.detail("I") / region.sizes, label=list(sizes))
    return "the share infected, by home", "days"


def pulsed_vaccination(ax):
    for fraction in (0.1, 0.4):
        pulses = je.Move("S", "R", at=np.arange(10, 30, 2) * YEAR, fraction=fraction)
        model = endemic(je.SIR(520 / YEAR, 1 / 7)).with_transitions(pulses)
        ts = np.arange(0, 20 * YEAR, 20)
        run = je.simulate(model, CITY, {"I": 500, "R": 899_000}, ts)
        ax.plot(run.ts / YEAR, run["I"], label=f"{fraction:.0%} every 2 years")
    return "pulses from year 10", "years"


def bifurcations(ax, amplitudes):
    """Measles on each New Year's Day, after 300 years. Time is in years."""

    def yearly_cases(amplitude):
        def beta(t):
            return 17 * 73 * (1 + amplitude * jnp.cos(2 * jnp.pi * t))

        measles = je.SEIR(beta, YEAR / 8, 73.0).with_transitions(
            je.Birth("S", 0.02), je.Death(SEIR, 0.02)
        )
        init = {"E": 400, "I": 250, "R": 940_000}
        return je.simulate(measles, CITY, init, np.arange(321))["I"][-20:]

    cases = np.asarray(jax.vmap(yearly_cases)(amplitudes))
    ax.semilogy(amplitudes, cases, "k.", markersize=2)
    ax.semilogy([], [], "k.", label="I on 1 January")
    repeats = [
        np.isclose(cases[:, n:], cases[:, :-n], 0.02).all(1) for n in range(1, 9)
    ]
    cycles = np.where(np.any(repeats, 0), np.argmax(repeats, 0) + 1, 0)
    shown = cycles[:: max(len(cycles) // 10, 1)]
    print(f"measles has cycles of {', '.join(map(str, shown))} years; 0 is none")
    return (
        f"biennial from {amplitudes[np.argmax(cycles == 2)]:.3f}",
        "amplitude of contacts",
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--amplitudes", type=int, default=141, help="how many, up to 0.28")
amplitudes = np.linspace(0, 0.28, parser.parse_args().amplitudes)
kinds = [
    births_and_deaths,
    mortality_from_the_disease,
    carriers,
    ageing,
    many_strains,
    mosquitoes,
    seasonal_forcing_and_births,
    noise_and_imports,
    migration,
    commuters,
    pulsed_vaccination,
    bifurcations,
]
figure, panels = plt.subplots(3, 4, figsize=(18, 11), layout="constrained")
for kind, ax in zip(kinds, panels.flat, strict=True):
    finding, xlabel = kind(ax, amplitudes) if kind is bifurcations else kind(ax)
    title = kind.__name__.replace("_", " ")
    ax.set(title=f"{title}\n{finding}", xlabel=xlabel)
    ax.legend()
    print(f"{title}: {finding}")
figure.savefig("textbook.png", dpi=80)
print("Saved textbook.png")
