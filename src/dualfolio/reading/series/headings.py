"""What a heading suggests that a column holds. It is only a hint: `roles` checks it against the numbers."""

import re
from typing import Any

from dualfolio.reading.months import fold
from dualfolio.reading.numbers import as_text

WORDS = {
    "date": "dates?|datetime|time|timestamp|day|month|year|period|datum|fecha|data|tradedate|caldt|yyyy(mm|q|mmdd)?",
    "ticker": "tickers?|symbol|tic|asset|stock|security|instrument|isin|code|name|permno|cusip|gvkey|id|ric|fund",
    "adjusted": "adj(usted)?(close|price|prc)?|close(adj|adjusted)|adjclosingprice|totalreturnindex|totreturnindex.*",
    "close": "close(last|price)?|closing(price)?|pxlast|lastprice|(alt|dly|mth)?prc|prcc[dm]|settle|"
    "schluss(kurs)?|cloture|"
    "dernier|cierre|ultimo|fechamento|chiusura|zamkniecie|slot(koers)?|zuletzt|slutkurs|kapanis|закрытие",
    "level": "last|price|value|bid|nav|kurs|preis|prix|cours|precio|preco|prezzo|koers|cena|цена",
    "open": "(px|adj)?open(price|prc)?|eroffnung(skurs)?|erster|ouverture|apertura|abertura|otwarcie|opening|ask",
    "high": "(px|adj)?high(price)?|askhi|hoch|plushaut|haut|maxim[oa]|massimo|najwyzszy|hoog",
    "low": "(px|adj)?low(price)?|bidlo|tief|plusbas|bas|minim[oa]|najnizszy|laag",
    "return": "ret|returns?|totalreturn|(dly|mth)ret|trt1m|rendite|rendement|retorno",
    "other": ".*volumen?.*|vol|wolumen|umsatz|turnover|dividends?(amount)?|stocksplits|splitcoefficient|capitalgains|"
    "(market|mkt)(cap|value).*|shrout|shares(outstanding)?|openint(erest)?|cfac(pr|shr)|retx|dlret|change|var|trades",
}
PATTERNS = {field: re.compile(words) for field, words in WORDS.items()}
PRICES = ("adjusted", "close", "level")
"""The fields that can stand for an asset's price, best first."""
FIELDS = (*PRICES, "open", "high", "low", "return", "other")


def field_of(label: Any) -> str | None:
    key = re.sub(r"^\d\w?\. |[\W_]", "", fold(as_text(label)))
    return next((field for field, pattern in PATTERNS.items() if pattern.fullmatch(key)), None)


def split_heading(label: str) -> tuple[str, str] | None:
    """The asset and the field in a heading such as AAPL.Close or Adj Close_AAPL."""
    if field_of(label) in FIELDS and field_of(label) != "other":
        return None
    cuts = [(label[: gap.start()], label[gap.end() :]) for gap in re.finditer(r"[ ._:,(-]+", label)]
    pairs = [(left, right) for left, right in cuts] + [(right, left) for left, right in cuts]
    pairs = [(name.strip("()'"), field.strip("()'")) for name, field in pairs if name and field_of(field) in FIELDS]
    exact = [pair for pair in pairs if field_of(pair[1]) != "other"]
    if exact:
        return max(exact, key=lambda pair: len(pair[1]))
    return min(pairs, key=lambda pair: len(pair[1]), default=None)
