"""Colours and dashes that tell methods apart, in grey and for colour-blind readers too."""

import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

_DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "*", "<", ">", "h", "x", "+")

# Each method's colour and its index into _DASHES, in legend order. The colours are Okabe and Ito's and Paul Tol's.
METHODS = {
    "AdaptiveVRLM": ("#000000", 0),
    "VRLM-STORM (mix_dual)": ("#D55E00", 0),
    "VRLM-SPIDER (mix_dual)": ("#E69F00", 1),
    "VRLM-STORM (as printed)": ("#882255", 2),
    "VRLM-SPIDER (as printed)": ("#CC79A7", 3),
    "DPOSG": ("#0072B2", 1),
    "DM-HSGD": ("#009E73", 2),
    "DM-HSGD with Adam's scaling": ("#004488", 1),
    "GT-SRVR": ("#56B4E9", 0),
    "GT-DA": ("#997700", 3),
    "DREAM": ("#EE3377", 1),
    "PRECISION": ("#6699CC", 2),
    "D-GDMax": ("#663333", 0),
    "DSGDA": ("#999933", 0),
    "Acc-MDA": ("#332288", 1),
    "SREDA": ("#44AA99", 3),
    "SAPD+": ("#AA4499", 0),
    "AltGDAm": ("#CC6677", 2),
    "Minimax-PPA": ("#225555", 1),
    "Local SGDA": ("#4477AA", 3),
    "SCAFFOLD": ("#CC3311", 1),
    "Extragradient": ("#228833", 2),
    "GDA": ("#117733", 3),
    "ERM": ("#444444", 3),
    "ERM with tracked Adam": ("#888888", 2),
}
_SPARE = ("#332288", "#999933", "#AA4499", "#44AA99", "#CC6677", "#117733")


def legend_order(method: str) -> tuple[int, str]:
    """Sorts the built-in methods first, and the others by name."""
    return list(METHODS).index(method) if method in METHODS else len(METHODS), method


def line_styles(methods: Sequence[str]) -> list[dict[str, Any]]:
    """Returns matplotlib line options for each curve. Its method's name alone decides the colour and the dashes.

    Each curve has a marker of its own, so that it can be told in grey and where it is a single point. Once those run
    out, curves with the same marker differ in their dashes. If all curves are one method's, as in a study of links,
    they differ in colour and dashes too.
    """
    if len(methods) > 1 and len(set(methods)) == 1:
        colours = [colour for colour, _ in METHODS.values()]
        colours = colours[:2] + colours[5:7] + colours[2:5] + colours[7:]
        looks = [(colours[number % len(colours)], number % len(_DASHES)) for number in range(len(methods))]
    else:
        looks = list(map(_look, methods))
    styles = []
    used = Counter[str]()
    used_with_dash = Counter[tuple[str, int]]()
    for colour, dash in looks:
        marker = min(_MARKERS, key=lambda marker: (used_with_dash[marker, dash], used[marker]))
        styles.append({"color": colour, "linestyle": _DASHES[dash], "marker": marker})
        used[marker] += 1
        used_with_dash[marker, dash] += 1
    return styles


def _look(method: str) -> tuple[str, int]:
    """A method's colour and index into `_DASHES`. A method that is not built in gets them from its name's hash."""
    dash, shade = divmod(zlib.crc32(method.encode()), len(_SPARE))
    return METHODS.get(method, (_SPARE[shade], dash % len(_DASHES)))
