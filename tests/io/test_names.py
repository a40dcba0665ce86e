from railtt.io.names import NameIndex


def test_name_index_folds_names_unless_ambiguous():
    names = NameIndex(["Peña", "Pena", "St. John's", "A", "ガス"], {"0042": "A"})
    matches = [names.find_name(name) for name in ("Peña", "PENA", "st johns", 42.0, "A+", "カス")]
    assert matches == ["Peña", None, "St. John's", "A", None, None]
    assert names.format_hint("PENA") == " (did you mean 'Pena' or 'Peña'?)"
