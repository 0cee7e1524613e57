"""Published files against their known values. They are not part of the project."""

import os
import pathlib
import re
import runpy
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.helpers import IN_BED, KEY

ROOT = pathlib.Path(__file__).parents[2]
DATA = pathlib.Path(os.environ.get("JAXEPI_DATA", ROOT.parent / "shared/data"))
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="set JAXEPI_DATA to the data")


def counts(name, *args, **options):
    with warnings.catch_warnings(action="ignore"):
        return je.io.read_counts(DATA / "counts" / name, *args, **options)


def test_mari_el():
    cases = counts("mari_el_daily.csv", "new_cases")
    assert cases.values.sum() == 53_570 and cases.values.min() == 0
    assert cases.values.max() == 575
    assert str(cases.dates[cases.values.argmax()]) == "2022-02-05"
    assert list(cases.corrections.values()) == [-11, -5]


def test_a_column_for_each_region():
    cases = counts(
        "covid_stats.csv",
        region="Республика Марий Эл",
        where={"category": "total"},
        cumulative=True,
    )
    assert (str(cases.dates[-1]), cases.cumulative[-1]) == ("2020-10-19", 5522)


def test_the_boarding_school():
    assert (
        counts("influenza_england_1978_school.csv", "in_bed").values.tolist() == IN_BED
    )


def test_a_column_for_each_date():
    name = "time_series_covid19_confirmed_global.csv"
    cases = counts(name, region="Russia", cumulative=True)
    assert (str(cases.dates[-1]), cases.cumulative[-1]) == ("2020-04-06", 6343)
    assert cases.values.sum() == 6343


def test_italy():
    cases = counts("dpc-covid19-ita-andamento-nazionale.csv", "nuovi_positivi")
    assert (len(cases), cases.values.sum()) == (1781, 26_661_679)


def test_vienna():
    cases = counts("CovidFaelle_Timeline.csv", "AnzahlFaelle", region="Wien")
    assert (len(cases), cases.values.sum()) == (312, 73_110)


def test_iso_weeks():
    cases = counts(
        "IfSG_Influenzafaelle_cut.tsv",
        "Fallzahl",
        region="Deutschland",
        where={"Altersgruppe": "00+"},
    )
    assert (cases.every, np.isfinite(cases.values).sum()) == (7, 338)
    assert np.nansum(cases.values) == 1_368_191


def test_uneven_totals_keep_their_whole_rise():
    cases = counts(
        "Ebola_outbreak_West_Africa_data.csv", "Total_Cases", cumulative=True
    )
    assert np.nansum(cases.values) == 2566 and np.isnan(cases.values).sum() == 1
    assert cases.ts[-1] - cases.ts[1] == 151  # From 22 March to 20 August.


def test_weeks_years_and_sizes_of_the_other_studies():
    london = je.io.read_counts(DATA / "measles/cases.csv", region="London")
    assert (london.every, str(london.dates[0])) == (7, "1944-01-07")
    assert london.between("1955-08-26", "1955-08-26").values == [0]
    births = je.io.read_counts(DATA / "measles/births.csv", "London")
    assert (births.values[0], births.ts[:3].tolist()) == (44_851, [0, 366, 731])
    people = je.io.read_sizes(DATA / "flusight/populations.csv")
    assert (people["US"], people["01"]) == (340_110_988, 5_157_699)


def test_networks():
    office = je.io.read_contacts(DATA / "networks/workplace_InVS_tij.dat.zip")
    assert (len(office.labels), len(office.times)) == (92, 9827)
    assert office.graph().weights.sum() == 9827
    train = je.io.read_edges(DATA / "networks/out.moreno_train")
    assert (train.shape, len(train.edges), train.weights[1]) == ((64,), 243, 3)
    authors = je.io.read_edges(DATA / "networks/ca-GrQc.txt")
    # Twelve of the rows are self-loops, and the others list each edge both ways.
    assert (authors.shape, 2 * len(authors.edges) + 12) == ((5242,), 28_980)


def test_contact_matrices():
    def path(part):
        return DATA / f"contact_matrices/Russia_subnational_Mari_El_{part}_18.csv"

    overall = je.io.read_matrix(path("M_overall_contact_matrix"))
    assert np.linalg.eigvals(overall).real.max() == pytest.approx(13.5, abs=5e-4)
    weights = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}
    parts = sum(
        w * je.io.read_matrix(path(f"F_{k}_setting")) for k, w in weights.items()
    )
    np.testing.assert_allclose(parts, overall, rtol=2e-3)  # The weights are rounded.
    town = je.Groups(je.io.read_sizes(path("age_distribution")), overall)
    assert town.sizes[0] == 31_980
    assert je.r0(je.SIR(1, 1), town) == pytest.approx(13.5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("off", ["10", "0.1"])
def test_althauss_three_ebola_fits(off, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = DATA / "counts/Ebola_outbreak_West_Africa_data.csv"
    monkeypatch.setattr("sys.argv", ["ebola", str(table), "--off", off])
    runpy.run_path(str(ROOT / "examples/ebola.py"), run_name="__main__")
    found = re.findall(r"R0 (\S+) .*, converged", capsys.readouterr().out)
    assert found == ["1.51", "2.53", "1.59"]


@pytest.mark.slow
def test_measles_has_the_published_log_likelihoods():
    example = runpy.run_path(str(ROOT / "examples/measles.py"))
    estimates = pd.read_csv(DATA / "measles/estimates.csv", index_col=0)
    for town, within in (("Hastings", 4), ("Bristol", 4), ("London", 5)):
        p, data = estimates.loc[town].to_dict(), example["read"](DATA / "measles", town)
        # One filter has a spread of up to 1.5, and its draws differ between processors.
        found = [
            je.particle_filter(*example["measles"](p, *data), key=key, particles=10_000)
            for key in jax.random.split(KEY, 3)
        ]
        middle = np.median([x.log_likelihood for x in found])
        assert abs(middle - p["loglik"]) < within, town


def test_cori_rt_gives_the_rows_of_epiestim():
    cases = pd.read_csv(DATA / "rt/flu2009_incidence.csv")["value"]
    serial = pd.read_csv(DATA / "rt/flu2009_serial_interval.csv")["probability"]
    rows = pd.read_csv(DATA / "rt/flu2009_expected.csv")
    levels = [0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975]
    found = np.vstack(je.cori_rt(cases, serial, quantiles=levels)).T
    assert np.isnan(found[:7]).all() and rows["t_end"].tolist() == [*range(8, 33)]
    np.testing.assert_allclose(found[7:], rows.iloc[:, 2:], rtol=1e-9)


def flusight_tasks():
    paths = sorted((DATA / "flusight").glob("tasks_*.csv"))
    options = {"dtype": {"location": str}, "parse_dates": ["reference_date"]}
    tasks = pd.concat([pd.read_csv(path, **options) for path in paths])
    return tasks.set_index(["reference_date", "location", "horizon"])


@pytest.mark.parametrize("model", ["baseline", "ensemble"])
@pytest.mark.parametrize(("column", "scale"), [("wis", None), ("logwis", np.log1p)])
def test_scores_are_the_hubs(model, column, scale):
    sample, tasks = (
        je.io.read_hub(DATA / "flusight/sample_quantiles.csv"),
        flusight_tasks(),
    )
    forecasts = sample.loc[f"FluSight-{model}"]
    expected = tasks[f"{model}_{column}"].reindex(forecasts.index)
    assert expected.count() == 2 * 52 * 4
    found = je.score(forecasts, tasks["value"], scale=scale).wis
    np.testing.assert_allclose(found, expected, atol=2e-4, rtol=1e-4)


@pytest.mark.slow
def test_flusight_beats_the_hubs_ensemble_on_some_dates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    every = list(je.io.read_vintages(DATA / "flusight/vintages_2024-25.csv").items())
    some = pd.concat({day: x.stack() for day, x in every[2::6]}, names=["as_of"])
    some.rename("value").to_csv("some.csv")
    monkeypatch.setattr(
        "sys.argv", ["", "some.csv", str(DATA / "flusight/populations.csv")]
    )
    runpy.run_path(str(ROOT / "examples/flusight.py"), run_name="__main__")
    ours, tasks = je.io.read_hub("submission.csv"), flusight_tasks()
    found = je.score(ours, tasks["value"], scale=np.log1p)
    theirs = tasks.loc[[day for day, _ in every[2::6]], "ensemble_logwis"]
    assert np.nansum(found.wis) < theirs.sum() and found.coverage(0.95) > 0.9
