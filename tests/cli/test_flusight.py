"""A whole submission, against the hub's rules."""

import gzip
import itertools
import json

import numpy as np
import pandas as pd
import pytest

from epijax.cli import main

KEYS = ["target", "location", "horizon"]
SATURDAYS = pd.date_range(end="2025-01-04", periods=40, freq="7D", name="date")
PEOPLE = pd.Series({"01": 5e6, "02": 7e5, "06": 39e6}).rename_axis("location")


def submitted(folder, file, *options):
    assert main(["flusight", str(file), *map(str, options), "--out", str(folder)]) == 0
    (path,) = folder.glob("*-team-epijax.csv")
    return pd.read_csv(path, dtype=str)


@pytest.fixture
def files(tmp_path):
    """Admissions that rise in one state, are steady in the next and fall in the last."""
    growth = np.outer(np.minimum(np.arange(-39, 1), 0).clip(-10), [0.3, 0, -0.25])
    counts = np.random.default_rng(0).poisson([1000, 8, 6000] * np.exp(growth))
    table = pd.DataFrame(counts, SATURDAYS, PEOPLE.index).assign(US=counts.sum(axis=1))
    table.stack().rename("value").to_csv(tmp_path / "admissions.csv")
    PEOPLE.rename("population").to_csv(tmp_path / "locations.csv")
    return tmp_path / "admissions.csv", "--population", tmp_path / "locations.csv"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--reference-date", "2025-01-08"], "must be a Saturday"),
        (["--reference-date", "2025-03-01"], "weeks before --reference-date"),
        (["--reference-date", "2020-01-04"], "no states' counts before"),
    ],
)
def test_a_round_that_does_not_suit_the_data_is_refused(files, options, message, capsys):
    assert main(["flusight", *map(str, files), *options]) != 0
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_categories_and_the_nation_agree_with_the_samples(files, tmp_path):
    table = submitted(tmp_path, *files).astype({"value": float, "horizon": int})
    assert set(table["reference_date"]) == {"2025-01-11"}
    samples = table.query("output_type == 'sample'").assign(draw=lambda rows: rows["output_type_id"].str[3:])
    paths = samples.pivot(index=["horizon", "draw"], columns="location", values="value")
    assert paths["US"].equals(paths[PEOPLE.index].sum(axis=1))
    shares = table.query("output_type == 'pmf'").set_index(["horizon", "location", "output_type_id"])["value"]
    assert shares[0, "01", "large_increase"] > 0.6
    assert shares[0, "02", "stable"] > 0.9  # It changes by under 10 admissions.
    last = pd.read_csv(files[0], dtype={"location": str}).groupby("location")["value"].last()
    rates = 1e5 * (paths.loc[2, "06"] - last["06"]) / PEOPLE["06"]
    assert shares[2, "06", "large_decrease"] == pytest.approx(np.mean(rates <= -4), abs=0.12)


@pytest.mark.slow
def test_a_past_round_reads_nothing_of_later_weeks(files, tmp_path):
    replayed = submitted(tmp_path / "replayed", *files, "--reference-date", "2024-12-21")
    pd.read_csv(files[0], dtype=str).query("date < '2024-12-21'").to_csv(files[0], index=False)
    pd.testing.assert_frame_equal(replayed, submitted(tmp_path / "then", *files))


@pytest.mark.slow
def test_a_real_round_keeps_every_rule_of_the_hub(data_dir, tmp_path):
    hub = data_dir / "flusight"
    options = ["--population", hub / "locations.csv", "--ed-visits", hub / "ed_visits.csv", "--start", "2024-06-01"]
    options += ["--date", "date", "--as-of", "reference_date", "--reference-date", "2025-01-25"]
    (tmp_path / "vintages.csv").write_bytes(gzip.decompress((hub / "vintages.csv.gz").read_bytes()))
    table = submitted(tmp_path, tmp_path / "vintages.csv", *options)
    assert not table.duplicated([*KEYS, "output_type", "output_type_id"]).any()
    assert set(table["horizon"]) == set("0123")
    ends = pd.to_datetime(table["reference_date"]) + pd.to_timedelta(table["horizon"].astype(int), "W")
    assert ends.equals(pd.to_datetime(table["target_end_date"]))
    tasks = json.loads((hub / "tasks.json").read_text())["rounds"][0]["model_tasks"]
    tasks = {task["task_ids"]["target"]["optional"][0]: task for task in tasks}
    assert table.groupby(["target", "output_type"]).ngroups == 4
    assert table.query("target == 'wk inc flu hosp'")["location"].nunique() == 53
    for (target, kind), rows in table.groupby(["target", "output_type"]):
        assert set(table) == {*tasks[target]["task_ids"], "output_type", "output_type_id", "value"}
        for column, allowed in tasks[target]["task_ids"].items():
            assert set(rows[column]) <= set(map(str, allowed["optional"]))
        rules = tasks[target]["output_type"][kind]
        values = rows["value"].astype(float)
        assert values.between(rules["value"]["minimum"], rules["value"].get("maximum", np.inf)).all()
        assert target != "wk inc flu hosp" or rows["value"].str.isdigit().all()
        for _, own in rows.groupby(KEYS):
            ids = own["output_type_id"]
            if kind == "sample":
                assert len(ids) == rules["output_type_id_params"]["max_samples_per_task"]
                assert ids.str.len().max() <= rules["output_type_id_params"]["max_length"]
            else:
                assert list(ids) == list(map(str, rules["output_type_id"]["required"]))
            assert kind != "pmf" or values[own.index].sum() == pytest.approx(1, abs=1e-9)
            assert kind != "quantile" or all(a <= b for a, b in itertools.pairwise(values[own.index]))
