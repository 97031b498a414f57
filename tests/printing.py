"""Prints a page with Chromium, and inspects the PDF."""

import base64
import io
from collections import Counter
from itertools import combinations

import pypdfium2
from PIL import Image
from pypdfium2.raw import FPDF_PAGEOBJ_IMAGE

PAPERS = ("A4", "Letter")
_TOUCH_POINTS = 1  # boxes that overlap by less than this only touch
_LEAST_CHART_POINTS = 200  # the labels of a narrower chart are too small to read


def printed(page, paper):
    """Print with the defaults of a print dialog, which leave out backgrounds."""
    return pypdfium2.PdfDocument(page.pdf(format=paper))


def pdf_text(pdf):
    return " ".join(" ".join(sheet.get_textpage().get_text_bounded() for sheet in pdf).split())


def print_faults(page, pdf):
    """List the page's charts that the PDF lacks, cuts off, shrinks, or overlaps with another chart or with text."""
    sources = page.evaluate("[...document.images].map(image => image.src)")
    wanted = Counter(_pixels(Image.open(io.BytesIO(base64.b64decode(each.partition(",")[2])))) for each in sources)
    found, faults = Counter(), []
    for number, sheet in enumerate(pdf, 1):
        images, text = list(sheet.get_objects([FPDF_PAGEOBJ_IMAGE])), sheet.get_textpage()
        found.update(_pixels(image.get_bitmap().to_pil()) for image in images)
        charts = [image.get_bounds() for image in images]
        lines = [text.get_rect(place) for place in range(text.count_rects())]
        width, height = sheet.get_size()
        checks = {
            "a chart or a text runs off the sheet": any(
                min(left, bottom, width - right, height - top) < -_TOUCH_POINTS
                for left, bottom, right, top in charts + lines
            ),
            "a chart is too small": any(right - left < _LEAST_CHART_POINTS for left, _, right, _ in charts),
            "charts overlap": any(_overlap(*pair) for pair in combinations(charts, 2)),
            "a chart overlaps text": any(_overlap(chart, line) for chart in charts for line in lines),
        }
        faults += [f"sheet {number}: {fault}" for fault, is_found in checks.items() if is_found]
    if wanted - found:
        faults.append(f"{(wanted - found).total()} of {wanted.total()} charts are missing")
    if found - wanted:
        faults.append(f"{(found - wanted).total()} charts are split between sheets")
    return faults


def badge_darkness(sheet, word):
    """Return how dark the sheet is just left of the first such word, from 0 for white to 1 for black."""
    text = sheet.get_textpage()
    left, bottom, _, top = text.get_charbox(text.search(word).get_next()[0])
    place = int(left - 2), int(sheet.get_height() - (bottom + top) / 2)
    return 1 - sheet.render().to_pil().convert("L").getpixel(place) / 255


def _pixels(image):
    return hash(image.convert("RGB").tobytes())


def _overlap(one, other):
    return all(min(one[axis + 2], other[axis + 2]) - max(one[axis], other[axis]) > _TOUCH_POINTS for axis in (0, 1))
