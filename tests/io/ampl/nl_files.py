"""Small .nl files, written from records that serve for text and for binary alike."""

import struct


def header(
    n_variables, n_rows, n_terms=(0, 0), n_defined=0, n_objectives=1, kind="g", arithmetic=0
):
    lines = [
        f"{kind}3 1 1 0\t# problem test",
        f" {n_variables} {n_rows} {n_objectives} 0 0",
        " 0 0",
        " 0 0",
        " 0 0 0",
        f" 0 0 {arithmetic} 1",
        " 0 0 0 0 0",
        " {} {}".format(*n_terms),
        " 0 0",
        f" {n_defined} 0 0 0 0",
    ]
    return "".join(line + "\n" for line in lines)


def text(records, *sizes, **named):
    """A record is a tuple, which may start with its letter."""

    def line(first, *rest):
        gap = "" if isinstance(first, str) and first.isalpha() else " "
        return f"{first}{gap}{' '.join(map(str, rest))}".rstrip() + "\n"

    return (header(*sizes, **named) + "".join(line(*each) for each in records)).encode()


def binary(records, *sizes, order="<", **named):
    def item(value, place, letter):
        if isinstance(value, str):
            return (struct.pack(order + "i", len(value)) if place else b"") + value.encode()
        kind = "d" if isinstance(value, float) else "h" if letter == "s" else "i"
        return struct.pack(order + kind, value)

    start = header(*sizes, **named, kind="b", arithmetic=1 if order == "<" else 2).encode()
    return start + b"".join(
        item(value, place, each[0]) for each in records for place, value in enumerate(each)
    )


# Maximise 10 - (x0 - 3)^2 - d, where d = x1 + x1^2, with x0 + x1 + x2 = 4, 1 <= x0 * x2 + 1 <= 30
# and x0 - x1 + 1 <= 3. The optimum is x = (2.25, 0.25, 1.5).
SIZES = 3, 3, (7, 1), 1
# fmt: off
MODEL = [
    ("S", 4, 1, "scaling"), (0, 2.0),
    ("V", 3, 1, 0), (1, 1.0), ("o", 5), ("v", 1), ("s", 2),
    ("C", 0), ("o", 0), ("o", 2), ("v", 0), ("v", 2), ("l", 1),
    ("C", 1), ("n", 0.0),
    ("C", 2), ("n", 1.0),
    ("O", 0, 1), ("o", 54), (3,), ("n", 10.0), ("o", 16), ("v", 3),
    ("o", 16), ("o", 5), ("o", 0), ("v", 0), ("n", -3.0), ("n", 2.0),
    ("d", 1), (0, 0.5),
    ("x", 1), (2, 1.5),
    ("r",), ("0", 1.0, 30.0), ("4", 4.0), ("1", 3.0),
    ("b",), ("3",), ("2", 0.0), ("0", 0.0, 9.0),
    ("k", 2), (3,), (5,),
    ("J", 0, 2), (0, 0.0), (2, 0.0),
    ("J", 1, 3), (0, 1.0), (1, 1.0), (2, 1.0),
    ("J", 2, 2), (0, 1.0), (1, -1.0),
    ("G", 0, 1), (0, 0.0),
]
# fmt: on
