"""Remakes docs/pictures/compare.png from a report: python tests/compare_picture.py SCAN"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from selenium.webdriver.common.by import By

import stream_recon as sr
from browser import chromium, show

PICTURE = Path(__file__).parents[1] / "docs/pictures/compare.png"
FRAMING = """
    document.getElementById("controls").hidden = true;
    document.querySelector(".cards").style.cssText = "max-width: none; padding: 0.8rem 0.8rem 0";
    document.querySelector(".cards").scrollIntoView();
"""


def main(scan):
    programs = [shutil.which(name) or sys.exit(f"{name} is not on the PATH") for name in ("chromium", "chromedriver")]
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        comparison = sr.compare(scan, ["grappa", "sparse-pruno"], page, acceleration=6, replicas=0)
        for failure in comparison.failures:
            sys.exit(f"{failure.label} failed: {failure.error}")
        with chromium(*programs) as browser:
            show(browser, page, 960, 1000, "dark")
            browser.execute_script(FRAMING)
            screenshot = browser.find_element(By.CLASS_NAME, "cards").screenshot_as_png
    Image.open(io.BytesIO(screenshot)).convert("L").save(PICTURE, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
