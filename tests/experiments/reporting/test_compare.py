import ast
import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch.loggers import CSVLogger

from lightning_vrlm.commands import compare as compare_command
from lightning_vrlm.experiments.reporting import compare, figures
from lightning_vrlm.experiments.reporting.averages import mean_curve
from lightning_vrlm.experiments.reporting.groups import group_runs
from lightning_vrlm.experiments.reporting.panels import AXES, LOSS, panel_for
from lightning_vrlm.experiments.reporting.runs import find_runs, read_run
from lightning_vrlm.experiments.reporting.styles import METHODS, line_styles

pytestmark = pytest.mark.timeout(60)

T_TWO_DEGREES, T_FOUR_DEGREES = 4.302653, 2.776445  # The 97.5% points, from a printed table.


def write_run(folder, losses, *, start=0, lr=0.1, accuracy=0.5, **summary):
    """Writes a run that is evaluated every 10 steps, with a sparse training row before each evaluation."""
    folder.mkdir(parents=True)
    lines = ["step,progress/epochs,progress/seconds,train/batch_loss,val/accuracy,train/loss"]
    for index, loss in enumerate(losses):
        step = start + 10 * index
        axes = f"{step},{step / 5},{step * (1 + summary.get('seed', 0))}"
        lines += [f"{axes},9,,", f"{axes},,{accuracy},{loss}"]
    (folder / "metrics.csv").write_text("\n".join(lines) + "\n")
    defaults = {"format_version": 1, "status": "finished", "experiment": "toy", "partition": "iid", "method": "DPOSG"}
    defaults |= {"seed": 0, "settings": {"algorithm.lr_dual": lr, "topology.name": "ring"}}
    (folder / "summary.json").write_text(json.dumps(defaults | summary))


def comparisons(folder):
    return group_runs(find_runs([folder], []), [])


def labels(comparison):
    return [comparison.label(group) for group in comparison.groups]


def table(folder):
    return list(csv.DictReader((folder / "comparison/results.csv").read_text().splitlines()))


@pytest.fixture
def sweep(tmp_path):
    for seed in range(3):
        write_run(tmp_path / str(seed), [8, 5, 1 + seed], seed=seed)
    write_run(tmp_path / "3", [8, 1e300, "nan"], seed=3, status="diverged")
    write_run(tmp_path / "4", [8, 7], seed=4, status="running")
    return tmp_path


def test_command_writes_figures_and_keeps_broken_runs_out_of_means(sweep, capsys):
    compare_command.main([str(sweep), str(sweep / "0")])
    for axis in ("step", "epoch"):
        assert (sweep / f"comparison/toy-iid-by-{axis}.png").read_bytes().startswith(b"\x89PNG")
        assert (sweep / f"comparison/toy-iid-by-{axis}.pdf").read_bytes().startswith(b"%PDF")
    rows = table(sweep)
    assert [(row["status"], row["seeds"], row["steps"], row["train/loss"]) for row in rows] == [
        ("finished", "0 1 2", "20", "2.0"),
        ("diverged", "3", "20", ""),
        ("unfinished", "4", "10", "7.0"),
    ]
    assert float(rows[0]["train/loss ci95"]) == pytest.approx(T_TWO_DEGREES / math.sqrt(3))
    report = (sweep / "comparison/results.md").read_text()
    assert "2 ± 2.5" in report and "**diverged** (seed 3)" in report and report in capsys.readouterr().out


def test_figure_shows_mean_and_band_and_marks_the_rest(sweep):
    figure = figures.draw(comparisons(sweep)[0], [LOSS], AXES["epoch"])
    (axes,) = figure.axes
    assert axes.lines[0].get_xydata().tolist() == [[0, 8], [2, 5], [4, 2]]
    band = axes.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 4, 1].max() == 3, "a logarithmic panel has the seeds' range"
    linear = figures.draw(comparisons(sweep)[0], [replace(LOSS, log=False)], AXES["epoch"]).axes[0]
    band = linear.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 4, 1].max() == 3, "and so has any panel with under five seeds"
    assert axes.get_yscale() == "log" and 8 < axes.get_ylim()[1] < 10
    (cross,) = (line for line in axes.lines if line.get_marker() == "X")
    assert cross.get_xydata().tolist() == [[2, axes.get_ylim()[1]]]
    assert figure.legends[0].get_texts()[0].get_text() == "DPOSG [3 seeds, 1 diverged, 1 unfinished]"
    assert mean_curve(comparisons(sweep)[0].groups[0].finished, LOSS.key, "progress/seconds").x.tolist() == [0, 20, 40]


def test_a_panel_has_one_kind_of_band_and_it_holds_its_mean_beyond_the_view(tmp_path):
    for seed in range(3):
        write_run(tmp_path / f"wide{seed}", [9, 1 + 2 * seed], seed=seed)
        write_run(tmp_path / f"tight{seed}", [9, 5 + 0.1 * seed], seed=seed, lr=0.2)
    (axes,) = figures.draw(comparisons(tmp_path)[0], [LOSS], AXES["step"]).axes
    ends = [[y for x, y in band.get_paths()[0].vertices if x == 10] for band in axes.collections]
    assert sorted((min(each), max(each)) for each in ends) == [(1, 5), (5, 5.2)] and "range" in axes.get_ylabel()
    for seed in range(3):
        write_run(tmp_path / "climb" / str(seed), [0.1, *[0.9 + 0.01 * seed] * 30], seed=seed)
    zoomed = replace(LOSS, key="val/accuracy", log=False)
    for run in (runs := comparisons(tmp_path / "climb")[0]).runs:
        run.history["val/accuracy"] = run.history["train/loss"]
    (axes,) = figures.draw(runs, [zoomed], AXES["step"]).axes
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(0.1) and axes.get_ylim()[0] > 0.5


def test_a_metric_that_is_logged_once_shows_its_interval(tmp_path):
    for seed in range(5):
        write_run(tmp_path / str(seed), [9 + seed], seed=seed)
    (axes,) = figures.draw(comparisons(tmp_path)[0], [replace(LOSS, log=False)], AXES["step"]).axes
    ((_, low), (_, high)), margin = axes.collections[-1].get_segments()[0], T_FOUR_DEGREES * math.sqrt(2.5 / 5)
    assert (low, high) == pytest.approx((11 - margin, 11 + margin))
    assert axes.get_ylim()[0] < low < high < axes.get_ylim()[1]


def test_a_run_that_logs_only_its_own_metrics_gets_figures(tmp_path):
    write_run(tmp_path / "run", [3, 2, 1])
    log = tmp_path / "run/metrics.csv"
    log.write_text(log.read_text().replace("train/batch_loss,val/accuracy,train/loss", "gap,val/modes,val/distance"))
    report = compare.compare([tmp_path])
    assert "val/distance" in report and "no figure" not in report and list(tmp_path.glob("comparison/*by-step.png"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("losses", "status"),
    [([0, 0], "finished"), ([1, -1], "finished"), ([3], "running"), ([2, 1e308, "inf"], "diverged")],
)
def test_awkward_curves_get_sane_axes(tmp_path, losses, status):
    write_run(tmp_path / "run", losses, status=status)
    figure = figures.draw(comparisons(tmp_path)[0], [LOSS], AXES["step"])
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_ylim()
    assert -5 < low < losses[0] < high < 5


def test_only_seeds_are_averaged(tmp_path):
    write_run(tmp_path / "a", [1], lr=1)
    write_run(tmp_path / "b", [1], lr=1.0, seed=1)
    write_run(tmp_path / "c", [1], lr=0.2)
    write_run(tmp_path / "d", [1], lr=0.3, method="ERM")
    write_run(tmp_path / "e", [1], partition="by_label")
    write_run(tmp_path / "f", [1], partition="by_label", method="ERM", settings={"topology.name": "star"})
    write_run(tmp_path / "g", [1], experiment="zoo", agents=4)
    write_run(tmp_path / "h", [1], experiment="zoo", agents=8, seed=1)
    by_label, iid, *zoo = comparisons(tmp_path)
    assert labels(iid) == ["DPOSG, lr_dual=0.2", "DPOSG, lr_dual=1", "ERM"]
    assert [len(group.runs) for group in iid.groups] == [1, 2, 1]
    assert labels(by_label) == ["DPOSG, topology=ring", "ERM, topology=star"]
    assert [each.title for each in zoo] == ["zoo, iid shards, 4 agents", "zoo, iid shards, 8 agents"]
    compare.compare([tmp_path / "g", tmp_path / "h"], tmp_path, axes=["step"])
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == [f"zoo-iid-{m}-agents-by-step" for m in (4, 8)]


def test_a_repeated_seed_counts_once_and_a_resumed_run_gets_its_beginning(tmp_path):
    write_run(tmp_path / "first", [5, 4, 99], status="interrupted")
    write_run(tmp_path / "resumed", [3, 2], start=20)
    notes = []
    (comparison,) = group_runs(find_runs([tmp_path], notes), notes)
    (run,) = comparison.runs
    assert (run.status, run.history["train/loss"]) == ("finished", {0: 5, 10: 4, 20: 3, 30: 2})
    assert "repeats seed 0" in notes[0]


@pytest.mark.parametrize(
    ("tail", "expected"),
    [
        ("30,6", {0: 5, 10: 4, 20: 3}),
        ("30,6,30,,0.5,1.2", {0: 5, 10: 4, 20: 3}),
        ("30,6\n\0\0\n10,2,10,,0.5,7\n", {0: 5, 10: 7}),
    ],
)
def test_cut_lines_and_replayed_steps_are_dropped(tmp_path, tail, expected):
    write_run(tmp_path / "run", [5, 4, 3], status="running")
    with (tmp_path / "run/metrics.csv").open("a") as file:
        file.write(tail)
    assert read_run(tmp_path / "run").history["train/loss"] == expected


def test_unreadable_and_empty_runs_are_reported(tmp_path):
    write_run(tmp_path / "newer", [1], format_version=2)
    write_run(tmp_path / "cut", [1])
    (tmp_path / "cut/summary.json").write_text('{"format')
    write_run(tmp_path / "failed", [], status="failed")
    (tmp_path / "failed/metrics.csv").unlink()
    report = compare.compare([tmp_path])
    assert all(part in report for part in ("Upgrade", "not valid JSON", "**failed** (seed 0)", "no figure by step"))


def test_csv_logger_folders(tmp_path):
    def log(name, accuracy, steps=4, loss=1.0, **hparams):
        logger = CSVLogger(tmp_path, name=name)
        logger.log_hyperparams(hparams)
        for step in range(steps):
            logger.log_metrics({"train_loss": loss, "epoch": step // 2}, step)
            logger.log_metrics({"val_acc": accuracy, "epoch": step // 2}, step)
        logger.save()
        if not hparams:
            Path(logger.log_dir, "hparams.yaml").unlink()

    log("bare", 0.25)
    log("bare", 0.75)
    log("bare", 0.1, steps=1)
    log("bare", 0.1, loss=math.nan)
    for seed, lr, accuracy in [(0, 0.1, 0.5), (1, 0.1, 1.0), (0, 0.2, 0.125)]:
        log("sgd", accuracy, seed=seed, lr=lr, root=Path("data"))
    compare_command.main([str(tmp_path), "--x-axis", "epoch", "bytes"])
    assert [(row["label"], row["status"], row["runs"], row["val_acc"]) for row in table(tmp_path)] == [
        ("bare", "finished", "2", "0.5"),
        ("bare", "unfinished", "1", "0.1"),
        ("bare", "diverged", "1", "0.1"),
        ("sgd, lr=0.1", "finished", "2", "0.75"),
        ("sgd, lr=0.2", "finished", "1", "0.125"),
    ]
    assert [path.name for path in tmp_path.glob("comparison/*.png")] == ["runs-by-epoch.png"]
    curve = mean_curve(comparisons(tmp_path)[0].groups[0].finished, "val_acc", "progress/epochs")
    np.testing.assert_array_equal([curve.x, curve.mean], [[0, 1], [0.5, 0.5]])


@pytest.mark.parametrize(
    ("metric", "goal", "winner"), [("val/accuracy", None, 0.2), ("train/loss", None, 0.1), ("train/loss", "max", 0.2)]
)
def test_best_prefers_settings_under_which_no_seed_diverged(tmp_path, metric, goal, winner):
    write_run(tmp_path / "a", [2], lr=0.1, accuracy=0.6)
    write_run(tmp_path / "b", [3], lr=0.2, accuracy=0.7)
    write_run(tmp_path / "c", [1], lr=0.3, accuracy=0.9)
    write_run(tmp_path / "d", ["nan"], lr=0.3, seed=1, status="diverged")
    write_run(tmp_path / "e", ["nan"], method="ERM", status="diverged")
    report = compare.compare([tmp_path], axes=[], best=metric, goal=goal)
    assert f"algorithm.lr_dual={winner}" in report and "ERM has no finished run" in report
    assert [(row["label"], row["status"]) for row in table(tmp_path)] == [("DPOSG", "finished"), ("ERM", "diverged")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["0", "--best", "test/accuracy"], "tune on test data"),
        (["0", "--best", "test_acc"], "tune on test data"),
        (["0", "--best", "val/loss"], "val/accuracy"),
        (["0", "--metrics", "los"], "train/loss"),
        (["0", "--goal", "max"], "--best"),
        (["missing"], "not a folder"),
        (["empty"], "No runs"),
    ],
)
def test_errors_name_the_fix(sweep, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(sweep)
    (sweep / "empty").mkdir()
    with pytest.raises(SystemExit, match="2"):
        compare_command.main(arguments)
    assert message in capsys.readouterr().err


def test_a_method_keeps_its_line_in_any_company_and_variants_differ_in_their_markers():
    names = ["ERM", "DPOSG", "a", "b", "c", "mine", "DPOSG"]
    styles = line_styles(names)
    for name, style in zip(names, styles, strict=True):
        assert style | {"marker": "o"} == line_styles([name])[0]
    assert len({style["marker"] for style in styles}) == len(names), "distinct in grey"
    assert len({(str(style["linestyle"]), style["marker"]) for style in line_styles(list(METHODS))}) == len(METHODS)
    assert len({style["color"] for style in line_styles(["DPOSG"] * 5)}) == 5


def test_a_counter_has_a_title_and_follows_the_figure_s_axis():
    panel = panel_for("count/bytes")
    assert (panel.title, panel.axis) == ("Bytes sent", None)


def test_a_constant_panel_is_left_out_unless_asked_for(sweep):
    panels = [LOSS, panel_for("val/accuracy")]
    assert [axes.get_title() for axes in figures.draw(comparisons(sweep)[0], panels, AXES["step"]).axes] == [LOSS.title]
    assert len(figures.draw(comparisons(sweep)[0], panels, AXES["step"], keep_constant=True).axes) == 2


def test_comparing_imports_neither_torch_nor_wandb():
    package = Path(figures.__file__).parent
    offline = [path for path in package.glob("*.py") if path.stem not in ("tracking", "wandb_compat", "dashboard")]
    for path in offline:
        nodes = ast.walk(ast.parse(path.read_text()))
        imports = " ".join(ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom))
        assert not any(word in imports for word in ("torch", "wandb", "tracking")), path


def test_names_stay_text_and_stay_apart(tmp_path):
    for index, experiment in enumerate(("a<1", "a>1", "A>1")):
        write_run(tmp_path / str(index), [8, 5], experiment=experiment, method="=cmd|*x*")
    compare_command.main([str(tmp_path), "--x-axis", "step"])
    assert len({path.name.casefold() for path in (tmp_path / "comparison").glob("*.png")}) == 3
    assert {row["method"] for row in table(tmp_path)} == {"'=cmd|*x*"}
    report = (tmp_path / "comparison/results.md").read_text()
    assert r"a\<1" in report and r"=cmd\|\*x\*" in report


def test_the_user_chooses_the_panels_the_titles_and_the_scales(sweep, monkeypatch):
    drawn, draw = [], figures.draw
    monkeypatch.setattr(figures, "draw", lambda *arguments: drawn.append(draw(*arguments)) or drawn[-1])
    options = ["--title", "Costs in $ and $", "--x-scale", "log", "--y-scale", "linear", "--x-axis", "step"]
    compare_command.main([str(sweep), *options, "--metrics", "val/accuracy=Hits", "train/loss"])
    (figure,) = drawn
    assert figure.get_suptitle() == "Costs in $ and $"
    assert [axes.get_title() for axes in figure.axes] == ["Hits", LOSS.title]
    assert {(axes.get_xscale(), axes.get_yscale()) for axes in figure.axes} == {("log", "linear")}
