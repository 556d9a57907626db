"""Characters that the figures' own font lacks, such as Chinese ones."""

import contextlib
import functools

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

FAMILY = "DejaVu Serif"  # in one weight: embedding fonts is the slowest part of a PDF
NOTE = "A box stands for a character that no installed font has. Install one that does, such as Noto Sans CJK."


def use_installed_fonts(figure: Figure) -> bool:
    """Wherever a text needs one. Returns whether every character has a font now."""
    has_all = True
    for text in figure.findobj(Text):
        if families := {_family_with(each) for each in text.get_text() if not each.isascii()} - {FAMILY}:
            text.set_fontfamily([FAMILY, *sorted(filter(None, families))])
            has_all &= None not in families
    return has_all


@functools.cache
def _family_with(character: str) -> str | None:
    if font_manager.get_font(font_manager.findfont(FAMILY)).get_char_index(ord(character)):
        return FAMILY
    for path in sorted(font_manager.findSystemFonts(), key=lambda path: ("Regular" not in path, path)):
        with contextlib.suppress(RuntimeError, OSError, NotImplementedError):  # such as a font of bitmaps
            if (font := ft2font.FT2Font(path)).scalable and font.get_char_index(ord(character)):
                font_manager.fontManager.addfont(path)  # Matplotlib's own list may be older than the font
                return font.family_name
    return None
