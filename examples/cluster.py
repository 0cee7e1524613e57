"""One ensemble over every device of a Slurm job, or over those of this machine."""

import os

import jax

import jaxepi as je

if "SLURM_STEP_ID" in os.environ:
    jax.distributed.initialize()  # It reads the job's layout from Slurm.


def infected(key):
    model, town = je.SIR(0.3, 0.1), je.WellMixed(10**6)
    return je.simulate(model, town, {"I": 10}, [0, 70], je.Chain(), key=key)["I"][1]


mean, error, _ = je.summarise_trials(
    infected, key=jax.random.key(0), trials=100_000, devices=jax.devices()
)
if jax.process_index() == 0:
    print(
        f"{mean:,.0f} ± {error:.0f} infected on day 70, on {jax.device_count()} devices"
    )
