"""The town by Starsim, with the same edges, stays and chances as ours."""

import numpy as np
import starsim as ss
from scipy import sparse

from benchmarks import inputs

X = inputs.TOWN


class Fixed(ss.Network):
    def step(self):
        pass


class Disease(ss.Infection):
    """SEIR. A case's times are drawn as it is infected, as in Starsim's own models.

    `contacts` are those that can be traced, or None for no measure.
    """

    def __init__(self, cases, contacts):
        super().__init__(name="disease")
        self.define_pars(
            beta=1.0,
            init_prev=ss.choose_n(cases),
            latent=ss.lognorm_im(mean=np.log(4), sigma=0.4),
            illness=ss.gamma(a=6, scale=1),
            found=ss.bernoulli(p=0),
        )
        self.define_states(
            ss.BoolState("exposed"),
            ss.BoolState("isolated"),
            ss.FloatArr("ti_next"),
        )
        self.contacts = contacts

    def set_prognoses(self, uids, sources=None):
        super().set_prognoses(uids, sources)
        self.exposed[uids] = True
        since = self.ti + self.sim.initialized
        self.ti_next[uids] = since + np.ceil(self.pars.latent.rvs(uids))

    def step_state(self):
        due = (self.ti_next == self.ti).uids
        onset, over = due[self.exposed[due]], due[self.infected[due]]
        self.exposed[onset], self.infected[onset] = False, True
        self.ti_next[onset] = self.ti + np.ceil(self.pars.illness.rvs(onset))
        self.infected[over] = False

    def infect_route(self, i, route, betas, rel_trans, rel_sus):
        if self.contacts is not None and route.name != "home":
            rel_trans = rel_trans.asnew(rel_trans.raw * ~self.isolated.raw, copy=False)
        return super().infect_route(i, route, betas, rel_trans, rel_sus)

    def step(self):
        if self.contacts is None:
            return super().step()
        # Only the contacts of known cases are visited.
        known = self.contacts[(self.infected & self.isolated).uids]
        free = ((self.exposed | self.infected) & ~self.isolated).uids
        free = free[self.ti_next[free] > self.ti + 1]
        traced = np.bincount(known.indices, known.data, self.contacts.shape[0])[free]
        hazard = X["tracing"] * traced + X["testing"] * self.infected[free]
        self.pars.found.set(p=-np.expm1(-hazard))
        found, cases = self.pars.found.filter(free), super().step()
        self.isolated[found] = True
        return cases


def susceptible_left(scale, rows, measures):
    people, edges = 100_000 * scale, inputs.town(scale)
    weights = {name: np.full(len(x), X.get(name, 1.0)) for name, x in edges.items()}
    contacts = None
    if measures:
        both = np.concat([*weights.values()]), np.concat([*edges.values()]).T
        contacts = sparse.csr_array(both, (people, people))
        contacts = contacts + contacts.T
    for row in rows:
        networks = [
            Fixed(
                name=k, p1=x[:, 0], p2=x[:, 1], beta=-np.expm1(-X["beta"] * weights[k])
            )
            for k, x in edges.items()
        ]
        crowd = ss.MixingPool(n_contacts=ss.constant(X["community"]), beta=X["beta"])
        sim = ss.Sim(
            n_agents=people,
            diseases=Disease(inputs.TOWN_CASES * scale, contacts),
            networks=[*networks, crowd],
            start=0,
            stop=inputs.TOWN_DAYS - 1,
            dt=1,
            use_aging=False,
            copy_inputs=False,
            rand_seed=int(row),
            verbose=0,
        )
        yield sim.run().diseases.disease.susceptible.sum()
