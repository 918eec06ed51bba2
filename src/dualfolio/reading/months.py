"""The names of months in European languages, from Babel's copy of the Unicode locale data."""

import functools
import re
import unicodedata

LANGUAGES = "en de fr es pt it nl pl sv da nb fi cs sk sl hr hu ro tr el ru uk bg sr sr_Latn lt lv et is eu gl"


def fold(text: str) -> str:
    """Lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate({ord("ł"): "l", ord("ı"): "i"}))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.cache
def spellings(language: str) -> dict[str, int]:
    from babel.dates import get_month_names

    return {
        max(words, key=len): month
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for month, name in get_month_names(width, context, language).items()  # type: ignore[arg-type]
        if (words := re.findall(r"[^\W\d_]{3,}", fold(name)))
    }


@functools.lru_cache(50_000)
def month_in(language: str, word: str) -> int | None:
    """The month of a folded word: one of its names, the start of one, or one with letters left out, as in Mrz."""
    names = spellings(language)
    if len(word) < 3 or word in names:
        return names.get(word)
    for pattern in (word, ".?".join(word) + "$") if len(word) == 3 else (word,):
        if len(months := {month for name, month in names.items() if re.match(pattern, name)}) == 1:
            return months.pop()
    return None


def is_month(word: str) -> bool:
    return len(word) > 2 and any(month_in(language, word) for language in LANGUAGES.split())


def month_readings(cells: list[tuple[str, ...]]) -> list[list[int]]:
    """Each cell's month, from its words, in every language that knows the most. It is 0 where there is none.

    Of two words that could be months, the first is a weekday, such as the French "mar."
    """
    distinct, readings = list(dict.fromkeys(cells)), []
    for language in LANGUAGES.split():
        months = [next(filter(None, (month_in(language, word) for word in words[::-1])), 0) for words in distinct]
        readings.append(tuple(months))
        if all(months) and language == "en":
            break
    fewest = min(months.count(0) for months in readings)
    best = [dict(zip(distinct, months, strict=True)) for months in dict.fromkeys(readings) if months.count(0) == fewest]
    return [[months[words] for words in cells] for months in best]
