"""A real browser, for pages on this machine's disk."""

import os
import shutil
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

QUIET = "gpu", "quic", "background-networking", "component-update", "sync"


@contextmanager
def opened(path, width=1000, scheme="light"):
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Install Chromium for the tests of pages.")
    with sync_playwright() as playwright:
        options = {"args": [f"--disable-{name}" for name in QUIET], "chromium_sandbox": os.geteuid() != 0}
        browser = playwright.chromium.launch(executable_path=program, **options)
        page = browser.new_page(viewport={"width": width, "height": 800}, color_scheme=scheme, offline=True)
        page.goto(Path(path).resolve().as_uri())
        yield page
        browser.close()


# What reaches beyond the window or out of its cell, and the least contrast of any text with the page.
MEASURE = """() => {
  const light = colour => colour.match(/[\\d.]+/g).slice(0, 3).map(part => ((part / 255 + 0.055) / 1.055) ** 2.4)
    .reduce((sum, part, place) => sum + part * [0.2126, 0.7152, 0.0722][place], 0.05);
  const all = [...document.querySelectorAll("body *")], paper = light(getComputedStyle(document.body).backgroundColor);
  const cut = each => each.getBoundingClientRect().right > innerWidth + 1
    || (each.matches("td, th") && each.scrollWidth > each.clientWidth + 1);
  const ratios = all.map(each => light(getComputedStyle(each).color) / paper);
  return {
    cut: all.filter(cut).map(each => each.outerHTML.slice(0, 100)),
    contrast: Math.min(...ratios.map(ratio => Math.max(ratio, 1 / ratio))),
    paper,
    pictures: [...document.images].map(each => each.naturalWidth > 0 && each.currentSrc !== each.src),
  };
}"""


def assert_legible(path):
    """On a phone in dark mode, and on A4. Returns the text of each printed page."""
    with opened(path, 390, "dark") as page:
        found = page.evaluate(MEASURE)
        assert not found["cut"] and found["contrast"] > 4.5 and found["paper"] < 0.1 and all(found["pictures"]), found
        page.set_viewport_size({"width": 672, "height": 800})  # A4 less its margins
        page.emulate_media(media="print")
        found = page.evaluate(MEASURE)
        assert not found["cut"] and found["contrast"] > 4.5 and found["paper"] > 1, found
        printed = PdfReader(BytesIO(page.pdf(prefer_css_page_size=True))).pages
    assert round(float(printed[0].mediabox.width)) == 595
    return [" ".join(each.extract_text().split()) for each in printed]
