"""Short forms of names that are shown together."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from .display import escaped, printable

# A word may be left out, but never a number. Fewer than three letters are shorter than their ellipsis.
WORD = re.compile(r"[A-Z][^\W\d_A-Z]{2,}|[^\W\d_A-Z]{3,}|[A-Z]{3,}(?![a-z])")
# Stands for a word that is left out. No escaped name contains it.
GAP = "\0"
GAPS = re.compile(rf"[-._/: {GAP}]*{GAP}[-._/: {GAP}]*")


def short_names(
    names: Iterable[str], limit: int = 48, spell: Callable[[str], str] = escaped
) -> dict[str, str]:
    """Return each name's form in at most ``limit`` letters; distinct names get distinct forms.

    A long name loses the words that most of the names share, and keeps its numbers. ``spell`` first turns
    each name into printable letters.

    >>> names = ["encoder.layer.3.intermediate[922]", "encoder.layer.5.intermediate[7]", "age"]
    >>> list(short_names(names, 22).values())
    ['...layer.3...[922]', '...layer.5...[7]', 'age']
    """
    forms = {name: spell(name) for name in names}
    if any(len(form) > limit for form in forms.values()):
        forms = _without_common_words(forms, limit)
        forms = {name: printable(form, limit) for name, form in forms.items()}
    return _numbered(forms, limit)


def short_columns(columns: Iterable[int], names: Sequence[str] | None) -> dict[int, str]:
    """Return the short name of each of these columns, or its number if there are no ``names``."""
    if names is None:
        return {column: str(column) for column in columns}
    full = {column: names[column] for column in columns}
    short = short_names(full.values())
    return {column: short[name] for column, name in full.items()}


def _without_common_words(forms: dict[str, str], limit: int) -> dict[str, str]:
    words = {name: set(WORD.findall(form)) for name, form in forms.items()}
    counts = Counter(word for own in words.values() for word in own)
    commonest_first = sorted(counts, key=lambda word: (-counts[word], -len(word), word))
    too_long = [name for name, form in forms.items() if len(form) > limit]
    shown = dict(forms)
    dropped: dict[str, set[str]] = {name: set() for name in too_long}
    for word in commonest_first:
        # Each name keeps its rarest word. All the others lose a word together, so that they still look alike.
        holders = [name for name in too_long if word in words[name]]
        holders = [name for name in holders if len(dropped[name]) + 1 < len(words[name])]
        if all(len(shown[name]) <= limit for name in holders):
            continue
        trial = shown | {name: _without(forms[name], dropped[name] | {word}) for name in holders}
        if len(set(trial.values())) < len(set(shown.values())):
            continue
        shown = trial
        for name in holders:
            dropped[name].add(word)
    return shown


def _without(name: str, words: set[str]) -> str:
    marked = WORD.sub(lambda match: GAP if match[0] in words else match[0], name)
    return GAPS.sub("...", marked)


def _numbered(forms: dict[str, str], limit: int) -> dict[str, str]:
    """Tell equal forms apart by a number, as a last resort."""
    taken = set(forms.values())
    if len(taken) == len(forms):
        return forms
    numbered = {}
    uses: Counter[str] = Counter()
    for name, form in forms.items():
        uses[form] += 1
        unique = form
        while uses[form] > 1:
            suffix = f" #{uses[form]}"
            unique = printable(form, limit - len(suffix)) + suffix
            if unique not in taken:
                break
            uses[form] += 1
        taken.add(unique)
        numbered[name] = unique
    return numbered
