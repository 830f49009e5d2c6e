import json

import pytest

from lightning_vrlm.commands.dashboard import main
from lightning_vrlm.experiments.reporting.dashboard import METRIC_KEYS
from tests.experiments.reporting.wandb_server import KEY, isolated_wandb

pytestmark = pytest.mark.timeout(60)


@pytest.fixture(autouse=True)
def server(tmp_path):
    with isolated_wandb(tmp_path) as server:
        yield server


def charts(spec):
    return {
        section["name"]: [panel["config"] for panel in section["panels"] if "xAxis" in panel["config"]]
        for section in spec["section"]["panelBankConfig"]["sections"]
    }


def test_dry_run_writes_the_spec(tmp_path, server, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["--dry-run", "--experiment", "mnist_dro", "--x-axis", "epoch"])
    spec = json.loads((tmp_path / "dashboard.json").read_text())
    sections = charts(spec)
    assert list(sections) == ["Convergence", "Fairness", "Consensus", "Communication", "Graph"]
    paper = [["train/loss"], ["test/accuracy"], ["nonzero_fraction"], ["stationarity"]]
    assert [chart["metrics"] for chart in sections["Convergence"][:4]] == paper
    assert {chart["xAxis"] for chart in sections["Convergence"]} == {"progress/epochs"}
    every = [chart for section in sections.values() for chart in section]
    assert {key for chart in every for key in [chart["xAxis"], *chart["metrics"]]} == METRIC_KEYS
    assert {(chart["groupAgg"], chart["groupArea"]) for chart in every} == {("mean", "stderr")}
    assert '"shouldAutoGeneratePanels": true' in json.dumps(spec)
    (runs,) = spec["section"]["runSets"]
    assert runs["grouping"] == [{"section": "config", "name": f"{key}.value"} for key in ("method", "variant")]
    (only,) = runs["filters"]["filters"]
    assert (only["key"]["section"], only["op"], only["value"]) == ("config", "=", "mnist_dro")
    assert server.requests == []


def test_saving_sends_what_compat_reports_and_prints_the_url(tmp_path, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    main(["--project", "study"])
    (view,) = server.variables("upsertView")
    assert (view["entityName"], view["projectName"]) == ("ada", "study")
    assert capsys.readouterr().out.startswith(f"{server.url}/ada/study?nw=")
    main(["--dry-run", str(tmp_path / "spec.json")])
    assert charts(json.loads(view["spec"])) == charts(json.loads((tmp_path / "spec.json").read_text()))


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({}, "wandb login"),
        ({"WANDB_API_KEY": KEY, "WANDB_MODE": "offline"}, "WANDB_MODE=online"),
        ({"WANDB_API_KEY": KEY}, "permission denied"),
    ],
)
def test_errors_name_the_fix(server, monkeypatch, capsys, environment, message):
    server.refuses = "upsertView"
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit) as exit_:
        main(["--entity", "team"])
    assert exit_.value.code and message in capsys.readouterr().err
