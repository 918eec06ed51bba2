"""What a life table's labels say: an age, a sex, a year, a measure or a unit."""

import functools
import re
from typing import Any, NamedTuple

from dualfolio.reading.months import fold
from dualfolio.reading.numbers import as_text, read_number

OLDEST = 150
YEARS = r"(?:y|yrs?\.?|years?(?: old)?|jahre?n?|ans?|anni|anno|anos?|jaar|ar|lat)"
AGE = re.compile(
    rf"(?P<from>y_ge|>=|≥)?(?:y|ages? ?)? ?(?P<first>\d\d?|1\d\d)(?:[.,]0+)?"
    rf"(?: ?(?:[-–—]|to|bis|a|bis unter) ?(?P<last>\d{{1,3}}))? ?{YEARS}?"
    rf"(?P<on> ?\+| (?:and|or|und|et|ou|y|o|e|of|en) [a-z ]+?)? ?{YEARS}?(?: ?(?:\*+|\(\w\)|\[\w\]))?[ .]*"
)
"""65, 65.0, "65 Jahre", Y65, 60-64, 110+, Y_GE85 or "100 and over", perhaps with a footnote's mark."""
INFANT = re.compile(rf"(?:< ?|y_lt|under |less than |unter |moins d'|menos de )(?:1|un|one) ?{YEARS}?")
AGE_HEADING = re.compile(r"\bages?\b|alter|\bedad|\beta\b|\bidade|leeftijd|\balder\b|^\W*x\W*$|^agegroup")

SEXES = {
    "both": r"both|total|persons|unisex|^t$|insgesamt|ensemble|ambos|totale?",
    "male": r"males?|m[ae]n|m|mannlich|manner|maenner|hommes?|masculin[oe]?|maschi|hombres|varones|homens|mannen|mle",
    "female": r"females?|wom[ae]n|f|w|weiblich|frauen|femmes?|feminin[oe]?|femmine|mujeres|mulheres|vrouwen|fmle",
}
SEX_HEADING = re.compile(r"\b(sex[eo]?|gender|geschlecht|sesso|geslacht)\b")
YEAR = re.compile(r"(?<![\d.,])(1[7-9]\d\d|2[01]\d\d)(?: ?[-–/] ?(\d{4}|\d\d))?(?![\d,]|\.\d)")

MEASURES = {
    "other": r"expect|erwartung|esperan|speranza|verwachting|lifexp|person.?years|years lived|vissuti|durchlebte|"
    r"stationary|estacionaria|population|exposure|margin|error|\b(se|sd|ci|lower|upper|improvement|interval|width)\b|"
    r"^n$|\b[n\d]*[aet] ?[xy]\b|pyliv",
    "survival_probability": r"\b[n\d]*p ?[xy]\b|prob.*(surv|sopravviv)|survival prob|uberlebenswahr",
    "probability": r"\b[n\d]*q( ?[xy]\b|$)|prob|wahrsch|quotient|riesgo|sterftekans",
    "survivors": r"\b[n\d]*l ?[xy]\b|surviv|lives|alive|living|lebende|sopravviv|superviv|sobreviv|levenden",
    "rate": r"\b[n\d]*m ?[xy]\b|central|hazard|force|\bmu\b|deathrate",
    "deaths": r"\b[n\d]*d ?[xy]\b|number (of )?d(ying|eaths)|numberdying|gestorbene|decessi|defunciones",
    "mortality": r"death|dying|mortal|sterb|deces|morte|sterfte",
}
"""In the order in which they are tried. `mortality` may be a chance or a count."""
CAPITAL_SYMBOL = re.compile(r"\b([n\d]*[LDN]|M) ?\(?[xy]\b")
"""Lx and the commutation functions, which differ from lx, dx and mx only by their case."""
UNITS = {
    1e5: r"(per|pour|pro|je|por) ?(100[ ,.]?000|10\^?5)\b|100[ ,.]?000 ?[*x]? ?n?q|\*100000\b",
    1e4: r"(per|pour|pro|je|por) ?10[ ,.]?000\b|\b10[ ,.]?000 ?[*x]? ?n?q",
    1e3: r"(per|pour|pro|je|por) ?(1[ ,.]?000|thousand|mille?|mil|tausend)\b|‰|\b1[ ,.]?000 ?[*x]? ?n?q|[*x] ?1000\b",
    1e2: r"%|per ?cent|prozent|pour ?cent|per 100\b|\b100 ?[*x]? ?n?q",
}
SURVIVORS_SYMBOL = re.compile(r"\bl ?[xy]\b")
GROUP_SYMBOL = re.compile(r"\b(n|5|10) ?[qp] ?x\b")
"""nqx: a chance over a whole group of ages."""


class Ages(NamedTuple):
    first: int
    last: int | None = None
    """As it is written, where the label is a range. 60-64 and 60-65 may be the same group."""
    is_open: bool = False


@functools.lru_cache(10_000)
def ages_in(cell: Any) -> Ages | None:
    text = " ".join(fold(as_text(cell)).split())
    if re.fullmatch(r"[\d.]+e\+?\d+", text) and (number := read_number(text, ".")) is not None:
        text = as_text(number)
    if INFANT.fullmatch(text):
        return Ages(0, 0)
    if not (match := AGE.fullmatch(text)) or int(match["first"]) >= OLDEST:
        return None
    return Ages(int(match["first"]), int(match["last"]) if match["last"] else None, bool(match["from"] or match["on"]))


def words_of(label: str) -> str:
    """Folded, without the underscores and brackets that join a symbol to its age or its sex."""
    return " ".join(re.sub(r"[_()\[\]]", " ", fold(label)).split())


def sex_in(label: str) -> str | None:
    """A label that names both sexes, as a file's title may, says nothing."""
    text = re.sub(r"\bm ?[xy]\b|total (number|person)", "", words_of(label))
    found = [sex for sex, words in SEXES.items() if re.search(rf"\b({words})\b", text)]
    named = [sex for sex in found if sex != "both"] or found
    return named[0] if len(named) == 1 else None


def year_in(label: str) -> str | None:
    """Such as 2020 or 2020-2022, if the label has just one."""
    found = {"-".join(filter(None, parts)) for parts in YEAR.findall(label)}
    return found.pop() if len(found) == 1 else None


def covers(period: str, year: str) -> bool:
    first, _, last = period.partition("-")
    return year.isdecimal() and int(first) <= int(year) <= int(first[: 4 - len(last)] + last)


def measure_in(label: str) -> str | None:
    if CAPITAL_SYMBOL.search(label):
        return "other"
    return next((measure for measure, words in MEASURES.items() if re.search(words, words_of(label))), None)


def unit_in(label: str) -> float | None:
    return next((unit for unit, words in UNITS.items() if re.search(words, words_of(label))), None)
