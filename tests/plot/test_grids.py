import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import jaxepi as je
from tests.helpers import KEY

BLUE, RED = np.array([to_rgb("#0072B2"), to_rgb("#D55E00")])


@pytest.fixture(scope="module")
def walkers():
    population = je.Walkers(20, (4, 9))
    return je.simulate(
        je.SI(1),
        population,
        {"I": 5},
        [0, 2, 4],
        je.Chain(1),
        key=KEY,
        trials=2,
        detail="counts",
    )


def test_a_lattice_blends_the_colours_of_its_states():
    chances = np.array([[0, 0.25, 1], [1, 0, 0]])
    run = je.simulate(
        je.SI(1),
        je.Lattice((2, 3)),
        {"I": chances},
        [0, 1],
        je.Recurrence(1),
        detail=True,
    )
    image = je.plot.snapshot(run, 0, ax=Figure().subplots()).images[0].get_array()
    assert_allclose(image, BLUE + chances[..., None] * (RED - BLUE), atol=1e-6)


def test_walkers_are_drawn_in_their_cells(walkers):
    dots = je.plot.snapshot(walkers, 2, trial=1, ax=Figure().subplots()).collections[0]
    assert_array_equal(dots.get_offsets()[:, ::-1], walkers.positions[1, 1])
    ill = np.asarray(walkers.detail("I"))[1, 1, :, None]
    assert_allclose(dots.get_facecolors()[:, :3], np.where(ill, RED, BLUE))


def test_an_animation_has_a_frame_for_each_time(walkers, tmp_path):
    je.plot.animate(walkers, tmp_path / "run.gif", trial=0)
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "index of one"),
        ({"trial": 2}, "trial is 2"),
        ({"trial": 0, "t": 2.5}, "nearest is 2"),
        ({"trial": 0, "walls": np.eye(4)}, r"shape \(4, 4\)"),
    ],
)
def test_refusals(walkers, options, message):
    with pytest.raises(ValueError, match=message):
        je.plot.snapshot(walkers, **options)
