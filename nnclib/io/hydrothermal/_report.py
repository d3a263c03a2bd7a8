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
from nnclib.io.hydrothermal._reservoirs import reservoir_list
from nnclib.io.hydrothermal._summary import facts, headline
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
.caution {{ background: #fff6e0; border-left: 4px solid #e69f00; padding: .4rem 1rem;
  margin: 0 0 .6rem; }}
#figures {{ display: flex; flex-wrap: wrap; gap: .5rem 3rem; margin: 0 0 1rem; color: #595959; }}
#figures strong {{ display: block; font-size: 1.45rem; color: #222; }}
#reservoirs {{ margin-top: 1.5rem; break-inside: auto; }}
summary, header {{ display: grid; grid-template-columns: 2.2fr repeat(5, 1fr); gap: .5rem;
  text-align: right; padding: .2rem 0; font-variant-numeric: tabular-nums; }}
header {{ position: sticky; top: 0; background: #fff; color: #595959; font-size: .85rem; }}
summary {{ cursor: pointer; border-top: 1px solid #e4e4e4; }}
summary:hover {{ background: #f3f7fa; }}
summary :first-child {{ text-align: left; }}
summary :first-child::before {{ content: "\\25B8  "; }}
[open] summary :first-child::before {{ content: "\\25BE  "; }}
details div {{ display: grid; gap: 1rem; padding: .3rem 0 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 300px), 1fr)); }}
figure {{ margin: 0; font-size: .85rem; }}
figure span {{ white-space: nowrap; margin-right: .5rem; font-size: .75rem; }}
figure b {{ display: inline-block; width: .6rem; height: .6rem; margin-right: .25rem; }}
svg {{ font-size: 10px; text-anchor: middle; stroke-width: 1.3; }}
</style>
</head>
<body>
<h1>{title}</h1>
{warning}<div id="figures">{figures}</div>
{cautions}<dl>
{facts}
</dl>
<main>
{sections}
</main>
{reservoirs}
</body>
</html>
"""
_WARNING = (
    '<p class="warning"><strong>This is not an optimal schedule.</strong> The pictures show the '
    "best point found, which may break limits and balances.</p>\n"
)


def report(case: Case, schedule: Schedule) -> str:
    """The page."""
    figures, lines = headline(case, schedule), facts(case, schedule).items()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        sections = "\n".join(_sections(case, schedule))
    return _PAGE.format(
        title=escape(case.name),
        warning="" if schedule.result.success else _WARNING,
        figures="".join(
            f"<div>{name}<strong>{amount:,.0f} {escape(case.currency)}</strong></div>"
            for name, amount in figures.items()
        ),
        cautions="".join(f'<p class="caution">{escape(text)}</p>\n' for text in schedule.warnings),
        facts="\n".join(f"<dt>{label}</dt><dd>{escape(text)}</dd>" for label, text in lines),
        reservoirs=reservoir_list(case, schedule),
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
