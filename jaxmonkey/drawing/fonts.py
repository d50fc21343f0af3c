"""Installed fonts for labels in any script. matplotlib's own covers Latin, Greek and Cyrillic."""

import contextlib
import functools
from typing import Any


def width(text: str) -> int:
    """In columns, of which a Chinese character takes two."""
    from rich.cells import cell_len

    return cell_len(text)


def code_point(letter: str) -> str:
    """What stands for a letter that cannot be drawn: unlike an empty box, it tells labels apart."""
    return f"[U+{ord(letter):04X}]"


def drawable(text: str) -> tuple[str, list[str]]:
    """The text as a figure can show it, and the font families that it takes."""
    import matplotlib

    found = {letter: family(letter) for letter in text if not letter.isascii()}
    shown = "".join(letter if found.get(letter, True) else code_point(letter) for letter in text)
    return shown, list(dict.fromkeys([*matplotlib.rcParams["font.family"], *filter(None, found.values())]))


@functools.cache
def family(letter: str) -> str | None:
    """The first installed family that has the letter."""
    from matplotlib import font_manager

    def has_it(name: str) -> bool:
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # removed, damaged, or only bitmaps
            font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[name])))
            return font.scalable and font.get_char_index(ord(letter)) > 0
        return False

    return "DejaVu Sans" if has_it("DejaVu Sans") else next(filter(has_it, _families()), None)


@functools.cache
def _families() -> list[str]:
    from matplotlib import font_manager

    manager: Any = font_manager.fontManager
    # matplotlib lists the fonts once, when it is first used, and misses those installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    regular = {font.name for font in manager.ttflist if font.style == "normal" and font.weight == 400}
    names = (name for name in regular if "lastresort" not in name.lower().replace(" ", ""))  # all boxes
    return sorted(names, key=lambda name: ("Sans" not in name, name))
