import json

import numpy as np
import pandas as pd
import pytest
from support import compilations, reference

import epijax as ej
from epijax.cli import main
from epijax.studies import demo, new_york, santiago, spain

pytestmark = pytest.mark.slow


def command(folder, *arguments):
    assert main([*map(str, arguments), "--out", str(folder)]) == 0
    return json.loads((folder / "result.json").read_text()), sorted(path.stem for path in folder.glob("*.png"))


def test_spain_gives_the_reference(data_dir, tmp_path):
    result, figures = command(tmp_path, "reproduce", "spain", "--data", data_dir / "isciii_2020-04-04.csv")
    assert figures == ["regions", "spain"]
    assert list(result) == ["regions"]
    assert list(result["regions"]) == list(reference("spain")["regions"])
    for code, expected in reference("spain")["regions"].items():
        found = result["regions"][code]
        close = {name: pytest.approx(expected["best"][name], rel=1e-9) for name in ("error", "deaths")}
        within = [
            row | {name: pytest.approx(row[name], rel=1e-9) for name in ("min", "max", "mean")}
            for row in expected["within"]
        ]
        assert found == expected | {"best": expected["best"] | close, "within": within}
    sums = pd.read_csv(tmp_path / "section3.csv").query("region == 'Communities'")
    np.testing.assert_allclose(sums["min"], [201692.779919, 271949.717175, 401562.804166, 450385.495847], rtol=1e-10)
    assert pd.read_csv(tmp_path / "accurate.csv")["error"].diff().iloc[-1] < 0

    # The later file has other headers, and a further region compiles nothing.
    later = spain.read_regions(data_dir / "isciii_2020-04-08.csv")
    for code, region in spain.read_regions(data_dir / "isciii_2020-04-04.csv").items():
        np.testing.assert_array_equal(later[code].deaths, region.deaths)
    with compilations() as compiled:
        assert later["MD"].search(spain.THRESHOLDS) == result["regions"]["MD"]
    assert not compiled


def test_spain_without_its_file_says_where_to_get_it(capsys):
    assert main(["reproduce", "spain"]) == 1
    assert "rubenfcasal/COVID-19" in capsys.readouterr().err


def test_active_population(tmp_path):
    result, figures = command(tmp_path, "reproduce", "active-population")
    peaks = pd.DataFrame(result["example_5.1"]).T
    np.testing.assert_allclose(peaks["infectious"], [6908, 8445, 7751, 8085, 7278, 9085], atol=1)
    np.testing.assert_allclose(peaks["day"], [22.8, 46.5, 61.8, 23.4, 46.4, 62.4], atol=0.1)
    assert result["example_5.2"]["0.05"]["group 2, alive"] == pytest.approx(76268.49868043722, rel=1e-9)
    assert len(figures) == 3


def test_santiago(tmp_path):
    for number, case in enumerate(reference("trajectories")[-4:], start=1):
        run = ej.simulate(santiago.case(number, 0.1, 5.2, 60, "prose"), case["times"])
        np.testing.assert_allclose(run["I"], case["values"]["I"], rtol=1e-5)
    result, figures = command(tmp_path, "reproduce", "santiago", "--zone-c", "formula")
    assert result["cases"]["case 3, zone A"]["peak"] < result["cases"]["case 1, zone A"]["peak"]
    assert figures == ["figure4"]


def test_new_york_on_ten_seeds(tmp_path):
    result, figures = command(tmp_path / "study", "reproduce", "new-york")
    assert result["table_2"]["days_inside"] == 28
    assert result["table_2"]["band_as_printed"] == pytest.approx(2021, rel=2e-3)
    assert figures == ["figure2", "figure3"]
    for seed in range(10):
        with pytest.warns(UserWarning, match="not identified"):
            fit = new_york.refit(seed).fit
        assert fit.value <= 906.34
    np.testing.assert_allclose(fit.model.beta[0] * 10.5e6, [0.3051, 0.5678], atol=1e-3)


def test_the_demo_is_believable_and_keeps_its_keys(tmp_path):
    result, figures = command(tmp_path, "demo")
    assert figures == ["demo", "fit"]
    timings = {"points", "seconds", "seconds_with_compilation", "points_per_second"}
    assert set(result) == timings | {"population", "I0_max", "best", "within", "fit"}  # And so no "warnings".
    best, fit, good = result["best"], result["fit"], result["within"][-1]
    assert set(best) == {"tI", "tE", "R0", "I0", "alpha", "tau", "error", "deaths"}
    assert set(good) == {"error", "count", "min", "max", "mean"}
    assert set(fit) == {"params", "wrmse", "r0", "final_size"}
    assert set(fit["params"]) >= {"beta", "gamma", "mu", "exposed"}
    assert all(values[0] < best[name] < values[-1] for name, values in (demo.SEARCHED | demo.ASSUMED).items())
    assert good["min"] <= best["deaths"] <= good["max"]
    assert fit["r0"] == pytest.approx(best["R0"], rel=0.1)
    assert sum(group["D"] for group in fit["final_size"].values()) == pytest.approx(best["deaths"], rel=0.1)


def test_petrolina(data_dir, tmp_path):
    for options in ([], ["--data", data_dir / "petrolina_juazeiro_daily.csv"]):
        result, figures = command(tmp_path, "reproduce", "petrolina", *options)
        assert result["comparison"]["Juazeiro's cases on 13 May"]["computed"] == pytest.approx(15770.3, abs=0.05)
        assert figures == ["figure4", "figure5"]
    assert result["refit"]["days"] == 90
