"""The HTML report: one file with no script, which fetches nothing. It needs matplotlib."""

import io
import warnings
from base64 import b64encode
from collections.abc import Iterator
from html import escape
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from nnclib.io.hydrothermal._charts import CHARTS, PALETTE
from nnclib.io.hydrothermal._summary import facts
from nnclib.models.hydrothermal import Case, Schedule

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser has fonts for every name's alphabet
    "svg.hashsalt": "nnclib",
    "svg.image_inline": True,
    "text.parse_math": False,  # a $ is money
    "text.usetex": False,
    "font.size": 9,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "legend.handlelength": 1.2,
}
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}: schedule</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1120px; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }}
h1 {{ font-size: 1.6rem; margin: 0 0 .6rem; }}
h2 {{ font-size: 1.05rem; margin: 0; }}
dl {{ display: grid; grid-template-columns: max-content 1fr; gap: 0 1.2rem; margin: 0 0 1rem; }}
dt, section p {{ color: #595959; }}
dd, section p {{ margin: 0; }}
main {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr));
  gap: 1.2rem 2rem; }}
section {{ break-inside: avoid; }}
section p {{ font-size: .85rem; }}
img {{ width: 100%; }}
.warning {{ background: #fdecea; border-left: 4px solid #b3261e; padding: .6rem 1rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{warning}<dl>
{facts}
</dl>
<main>
{sections}
</main>
</body>
</html>
"""
_WARNING = (
    '<p class="warning"><strong>This is not an optimal schedule.</strong> The pictures show the '
    "best point found, which may break limits and balances.</p>\n"
)


def report(case: Case, schedule: Schedule) -> str:
    """The page."""
    lines = facts(case, schedule).items()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        sections = "\n".join(_sections(case, schedule))
    return _PAGE.format(
        title=escape(case.name),
        warning="" if schedule.result.success else _WARNING,
        facts="\n".join(f"<dt>{label}</dt><dd>{escape(text)}</dd>" for label, text in lines),
        sections=sections,
    )


def _sections(case: Case, schedule: Schedule) -> Iterator[str]:
    for title, (draw, caption) in CHARTS.items():
        figure, picture = Figure(figsize=(5.8, 2.8), layout="constrained"), io.BytesIO()
        if draw(figure.subplots(), case, schedule):
            figure.savefig(picture, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
            source = "data:image/svg+xml;base64," + b64encode(picture.getvalue()).decode()
            yield (
                f"<section><h2>{title}</h2><p>{caption}</p>\n"
                f'<img alt="Chart: {title}" src="{source}"></section>'
            )
