"""A real TensorBoard on loopback, in headless Chromium. TORCH_SDARL_SCREENSHOTS names a folder for shots."""

import os
import re
import shutil
import subprocess
import sys
import time

import pytest

import torch_sdarl as ts

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs chromium and chromedriver on PATH")

# The text and the loaded images' widths of what is on screen, shadow roots included.
CONTENT = """
const found = [], walk = node => {
    if (['STYLE', 'SCRIPT', 'TEMPLATE'].includes(node.tagName)) return;
    if (node.nodeType === 3 && node.parentElement?.checkVisibility()) found.push(node.data.trim());
    if (node.tagName === 'IMG' && node.naturalWidth > 300 && node.checkVisibility()) found.push('[picture]');
    [...node.childNodes, ...(node.shadowRoot?.childNodes ?? [])].forEach(walk);
};
walk(document.body);
return found.join(' ');
"""
# Each card's title, in order, and whether its picture has its own size.
CARDS = """
return [...document.querySelectorAll('card-view')].filter(card =>
card.querySelector('img')?.naturalWidth).map(card => {
    const image = card.querySelector('img');
    return [card.querySelector('.tag').innerText.replaceAll(/\\s/g, ''),
            image.clientWidth == image.naturalWidth && image.clientHeight == image.naturalHeight];
});
"""
TABS = {
    "scalars": ["loss", "step_size", "backtracks", "criterion"],
    "images": ["0_summary/3_support", "coefficients", "support", "[picture]"],
    "text": ["Size 6 has the lowest cv", "converged", "<b>", "a|b", "$x$", "=1+1"],
    "hparams": ["sparsity", "refine", "result/loss", "result/held_out_loss"],
}


def until(condition, what):
    for _ in range(300):
        if found := condition():
            return found
        time.sleep(0.2)
    pytest.fail(f"gave up waiting for {what}")


@pytest.fixture
def address(tmp_path):
    X, y, _ = data = ts.datasets.make_logistic(600, 300, 6, design="ar1", rho=0.8, ratio=2, seed=1)
    names = [f"layer.{j // 100}[{j % 100}]" for j in range(300)]
    for column, name in zip(data.support, ["<b>", "a|b", "$x$", "=1+1"], strict=False):
        names[column] = name
    ts.fit(X, y, "logistic", 6, refine=False, feature_names=names, log_dir=tmp_path / "runs" / "size-6")
    ts.fit_path(X, y, "logistic", range(13), cv=5, feature_names=names, log_dir=tmp_path / "runs" / "path")
    options = ["--logdir=runs", "--host=127.0.0.1", "--port=0", "--load_fast=false"]
    with open(log := tmp_path / "server.log", "w") as file:
        server = subprocess.Popen(
            [sys.executable, "-m", "tensorboard.main", *options], cwd=tmp_path, stderr=file
        )
    try:
        yield until(lambda: re.search(r"http://127\.0\.0\.1:\d+/", log.read_text()), "TensorBoard")[0]
    finally:
        server.kill()
        server.wait()


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in [
        *flags.split(),
        "window-size=1400,1100",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


@pytest.mark.slow
def test_each_tab_shows_its_answer(address, browser):
    browser.get(address)
    cards = until(lambda: (found := browser.execute_script(CARDS))[3:] and found, "the opening page")
    assert [title for title, _ in cards[:4]] == ["0_summary/1_loss"] * 2 + ["0_summary/2_step_size"] * 2
    assert all(unshrunk for _, unshrunk in cards)
    for tab, expected in TABS.items():
        browser.get("about:blank")
        browser.get(f"{address}#{tab}")

        def shown(expected=expected):
            content = browser.execute_script(CONTENT)
            return all(text in content for text in expected)

        try:
            until(shown, f"{expected} in the {tab} tab")
        finally:
            if folder := os.environ.get("TORCH_SDARL_SCREENSHOTS"):
                time.sleep(2)
                browser.save_screenshot(f"{folder}/{tab}.png")
