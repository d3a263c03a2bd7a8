"""Small files in each format, whose answers are worked out by hand."""

import re

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

quick = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)

# One unit must take the direct arc (5), and three go round by node 2 (3 * (1.5 - 0.5)).
DIMACS_COST = 8.0
DIMACS = """c A lower bound, and a fractional and a negative cost
p min 3 3
n 1 4
n 3 -4
a 1 2 0 9 1.5
a 2 3 0 9 -0.5
a 1 3 1 9 5
"""

# With equal reactances, branch 1-7 carries 2/3 of bus 1's output and 1/3 of bus 2's. Its limit
# of 80 MW gives 90 MW at $10 and 60 MW at $30, and prices of 10, 30 and 50.
MATPOWER_COST = 2700.0
MATPOWER = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
    2 2 0 0 0 0 1 1 0 230 1 1.1 0.9;
    7 1 150 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 0 0 1 100 1 200 0;
    2 0 0 0 0 1 100 1 200 0;
];
mpc.branch = [
    1 2 0 0.1 0 0 0 0 0 0 1 -360 360;
    2 7 0 0.1 0 0 0 0 0 0 1 -360 360;
    1 7 0 0.1 0 80 0 0 0 0 1 -360 360;
];
mpc.gencost = [
    2 0 0 2 10 0;
    2 0 0 2 30 0;
];
"""

# The times 1 + x and 2 + 2x are equal at flows of 3 and 1: (3 + 4.5) + (2 + 1).
TNTP_OBJECTIVE = 10.5
NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
~ from to capacity length time b power speed toll type ;
1 30 1 0 0 0.15 4 0 0 1 ;
30 2 1 1 1 1 1 0 6 1 ;
30 2 1 4 2 1 1 0 0 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 9.0
<END OF METADATA>
Origin 1
1 : 5.0; 2 : 4.0;
Origin 2
"""


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@st.composite
def resaved(draw, text, comment):
    """The same file as another editor or system would save it."""
    text = text.replace(" ", draw(st.sampled_from([" ", "\t", "  ", "\xa0"])))
    lines = text.split("\n")
    for extra in f"{comment} São João's [1 2; 3", "", " \t":
        lines.insert(draw(st.integers(0, len(lines))), extra)
    text = draw(st.sampled_from(["\n", "\r\n", "\r", " \n"])).join(lines)
    encodings = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    return text.encode(draw(st.sampled_from(encodings)))


@st.composite
def damaged(draw, text):
    """The file with a few of its words replaced by something else."""
    words = re.split(r"(\s+)", text)
    junk = st.sampled_from(["", "-1", "0", "0.5", "1e99", "nan", "inf", "-inf", "\n", "1 1", "];"])
    for _ in range(draw(st.integers(1, 2))):
        place = draw(st.integers(0, len(words) // 2))
        words[2 * place] = draw(junk | st.text("a1.,;:[]()'%<>~=", max_size=3))
    return "".join(words)
