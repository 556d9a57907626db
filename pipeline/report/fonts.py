"""Fallback fonts for characters that the figures' font lacks, such as Chinese ones."""

import contextlib
import functools

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

FAMILY = "DejaVu Serif"  # in one weight: embedding fonts is the slowest part of a PDF
MISSING_GLYPH_NOTE = (
    "A box stands for a character that no installed font has. Install one that does, such as Noto Sans CJK."
)


def use_installed_fonts(figure: Figure) -> bool:
    """Give each text in the figure the fallback fonts that it needs, and return whether every character has a font."""
    has_all_glyphs = True
    for text in figure.findobj(Text):
        families = {_family_with(character) for character in text.get_text() if not character.isascii()}
        fallbacks = families - {FAMILY}
        if fallbacks:
            text.set_fontfamily([FAMILY, *sorted(filter(None, fallbacks))])
        if None in fallbacks:
            has_all_glyphs = False
    return has_all_glyphs


@functools.cache
def _family_with(character: str) -> str | None:
    """Return a font family that has the character, or None. The figures' font is preferred, then regular weights."""
    if font_manager.get_font(font_manager.findfont(FAMILY)).get_char_index(ord(character)):
        return FAMILY
    for path in sorted(font_manager.findSystemFonts(), key=lambda path: ("Regular" not in path, path)):
        with contextlib.suppress(RuntimeError, OSError, NotImplementedError):  # such as a font of bitmaps
            font = ft2font.FT2Font(path)
            if font.scalable and font.get_char_index(ord(character)):
                font_manager.fontManager.addfont(path)  # Matplotlib's cached list of fonts may predate this font
                return font.family_name
    return None
