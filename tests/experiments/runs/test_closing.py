"""The lines with which a run ends."""

from lightning_vrlm.experiments.runs import closing


def test_a_task_s_own_loss_leads_and_single_classes_stay_in_the_summary():
    logged = ["val/loss", "test/accuracy", "test/class_accuracy/0", "test/worst_class_accuracy", "test/loss"]
    assert closing.scores_of_own_task(logged) == ["test/loss", "test/accuracy", "test/worst_class_accuracy"]
    assert closing.scores_of_own_task(["val/dice", "count/bytes", "val/dice_loss"]) == ["val/dice_loss", "val/dice"]


def test_groups_appear_by_name_from_the_worst_down_and_names_stay_text():
    summary = {f"test/group_loss/{group}": group / 10 for group in range(12)}
    names = {"11": "007", "10": "north\x1b[2J"}
    header, first, second, *_, last = closing.group_table(summary, lambda group: names.get(group, group))
    assert "test loss" in header and first.split() == ["007", "1.1"] and "2 more" in last
    assert "north" in second and "\x1b" not in second
