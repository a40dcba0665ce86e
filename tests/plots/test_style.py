import runpy
import warnings

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

from railtt.plots import style


@pytest.fixture
def install_font(tmp_path, monkeypatch):
    """Hide the system fonts, and return a function that installs a font with given characters."""
    manager, data_path = font_manager.fontManager, matplotlib.get_data_path()
    bundled_fonts = [font for font in manager.ttflist if font.fname.startswith(data_path)]
    monkeypatch.setattr(manager, "ttflist", bundled_fonts)

    def install_font(family, characters):
        glyphs = [".notdef", *(f"u{ord(character):X}" for character in characters)]
        font = FontBuilder(1000, isTTF=True)
        font.setupGlyphOrder(glyphs)
        font.setupCharacterMap(dict(zip(map(ord, characters), glyphs[1:], strict=True)))
        font.setupGlyf({glyph: TTGlyphPen(None).glyph() for glyph in glyphs})
        font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
        font.setupHorizontalHeader(ascent=800, descent=-200)
        font.setupNameTable({"familyName": family, "styleName": "Regular"})
        font.setupOS2()
        font.setupPost()
        font.save(tmp_path / f"{family}.ttf")
        manager.addfont(tmp_path / f"{family}.ttf")

    manager._findfont_cached.cache_clear()
    yield install_font
    manager._findfont_cached.cache_clear()


def draw_station_labels(*names):
    # The module is executed again, because it lists the installed fonts on import
    with matplotlib.rc_context(runpy.run_path(style.__file__)["RC_PARAMS"]):
        figure = Figure()
        style.format_station_axis(figure.subplots(), names, range(len(names)))
        figure.draw_without_rendering()


def test_missing_glyphs_come_from_fallback_font(install_font):
    install_font("Noto Sans CJK JP", "東京서울")
    install_font("Noto Sans Tamil", "கம")
    with warnings.catch_warnings(action="error"):
        draw_station_labels("東京", "서울", "கம")


def test_glyph_without_font_raises_warning(install_font):
    with pytest.warns(UserWarning, match="Glyph .* missing"):
        draw_station_labels("A", "서울")


def test_european_names_need_no_fallback_font(install_font, caplog):
    with warnings.catch_warnings(action="error"):
        draw_station_labels("Móstoles", "Łódź", "Αθήνα", "Київ")
    assert caplog.text == ""
