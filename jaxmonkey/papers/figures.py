"""The published figures. They stay text, as printed, since their digits tell how precise they are."""

import csv
import decimal
from importlib import resources

Row = dict[str, str]


def read(name: str) -> list[Row]:
    """The lines of published/NAME.csv, whose heading says where they come from."""
    text = (resources.files("jaxmonkey.papers") / "published" / f"{name}.csv").read_text("utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))


def value(figure: str) -> float:
    """The number in a figure, without the marks for "about", "less than" and "doubtful"."""
    return float(figure.strip("~<?"))


def rounding(figure: str) -> float:
    """Half a unit of a figure's last decimal. A whole number is taken to be exact."""
    exponent = int(decimal.Decimal(figure.strip("~<?")).as_tuple().exponent)
    return 10.0**exponent / 2 if exponent < 0 else 0


def count(figure: str) -> int:
    return round(value(figure))
