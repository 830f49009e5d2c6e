"""The preview shows the first meeting's messages as tables."""

import json

import pandas as pd
import pytest

from lightning_vrlm.consortium.sites import preview_tables
from lightning_vrlm.tables import Encoding, Plan


@pytest.mark.parametrize("target", ["ill", "weight"])
def test_every_kind_of_message_becomes_lines_with_its_values(target):
    table = pd.DataFrame(
        {
            "share": [number % 7 + 0.5 for number in range(140)],
            "covariances": [9999 if number % 10 == 0 else 50 + number % 13 for number in range(140)],
            "weight": [60.5 + number % 31 for number in range(140)],
            "ward": ["east", "west", "west", "east"] * 35,
            "ill": ["no", "yes"] * 70,
        }
    )
    lines = []

    def gather(message):
        lines.extend(preview_tables.describe(json.loads(message)["north"]))
        return [message]

    Encoding.agree({"north": table}, Plan(target=target, categorical=("ward",)), gather=gather)
    rows = [line.split() for line in lines]
    assert ["share", "140", "rows", "3.5", "2"] in [row[:5] for row in rows]
    assert ["ward", "east", "70", "rows"] in rows and ["covariances", "9999"] in rows
    assert any("flipped labels" in line for line in lines) and not any("{" in line for line in lines)
