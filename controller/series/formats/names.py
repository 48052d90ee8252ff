"""What the name of a column says about it, in the languages of Europe's grid companies."""

import re
import unicodedata
from collections.abc import Sequence


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_STARTS = _vocabulary(
    "start starts starttime startdate starting begin beginning beginn from validfrom von ab debut fra fran van "
    "alku alkuaika inicio desde inizio starttid startzeit"
)
_ENDS = _vocabulary(
    "end ends endtime enddate ending to validto until till stop bis ende endzeit fin til slut sluttid slutt tot eind "
    "loppu loppuaika hasta fine periodend intervalend"
)
_TIMES = _vocabulary(
    "t ts dt dtm at when x year vuosi jahr day hour dag tag jour tid tijd dato data hora ora mtu period interval"
)
_TIME_STEMS = re.compile("time|date|stamp|datum|zeit|tidspunkt|aika|paiva|heure|fecha|epoch|unix|^hour|changed")
_BOOKKEEPING = re.compile("creat|updat|modif|issu|publish|export|report")
_LABELS = _vocabulary(
    "id ids tunnus ean gsrn prm pdl mpan type tyyppi typ code status quality laatu qualitat flag position row no nr "
    "unnamed resolution resoluutio duration version revision sequence weekday week"
)
_ENTITIES = re.compile(
    "^(entity|entityid|statisticid|sensor|meter|meterid|meteringpoint(id)?|mittauspisteentunnus|mpan|customer|"
    "(price|bidding)?(area|zone)|region|direction|channel|datasetid)$"
)
_COUNTERS = re.compile(
    "counter|cumul|kumul|register|lifetime|^index|(zahler|zaehler|meter)(stand|reading)|lukema|stallning"
)
_MAYBE_COUNTERS = re.compile("total|reading|^state|^sum$|^meter")
_PARTS = {
    "year": _vocabulary("year yyyy yr y vuosi jahr ar annee ano jaar"),
    "month": _vocabulary("month mo mm m kk kuukausi monat manad maned mois mes maand"),
    "day": _vocabulary("day dd dy d pv paiva tag dag jour dia"),
    "hour": _vocabulary("hour hr hh h he hourending tunti stunde timme time heure hora ora uur"),
    "minute": _vocabulary("minute min mi minuutti minut"),
}


def _plain(name: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(letter))


def words(name: str) -> list[str]:
    """Lower case and without accents, split at signs and at the humps of camelCase."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _plain(name)).casefold())


def squash(name: str) -> str:
    """A name's words joined, so that spellings which differ only in case, accents and signs are equal."""
    return "".join(words(name))


def before_brackets(name: str) -> str:
    return re.split(r"[(\[]", name)[0]


def is_start(name: str) -> bool:
    return not _STARTS.isdisjoint(words(name))


def is_end(name: str) -> bool:
    return not _ENDS.isdisjoint(words(name)) and not is_start(name)


def is_time(name: str) -> bool:
    first = words(name)[:1]
    return bool(_TIME_STEMS.search(squash(name))) or not _TIMES.isdisjoint(first) or is_start(name) or is_end(name)


def is_bookkeeping(name: str) -> bool:
    """A time that says when a row was written, and not what it is about."""
    return bool(_BOOKKEEPING.search(squash(name)))


def is_label(name: str) -> bool:
    """A column whose numbers name or grade a row."""
    return not _LABELS.isdisjoint(words(name)[-1:]) or is_entity(name) or squash(name).startswith("unnamed")


def is_entity(name: str) -> bool:
    """A column that says whose values a row holds, such as a meter, a sensor or a price area."""
    return bool(_ENTITIES.match(squash(name)))


def is_counter(name: str) -> bool:
    return bool(_COUNTERS.search(squash(name)))


def may_be_counter(name: str) -> bool:
    """A name that suits a price, a power or any sensor as well."""
    return bool(_MAYBE_COUNTERS.search(squash(name)))


def date_parts(names: Sequence[str]) -> dict[str, int]:
    """The columns called year, month, day, hour and minute."""
    parts: dict[str, int] = {}
    for index, name in enumerate(squash(name.partition("(")[0]) for name in names):
        for part, spellings in _PARTS.items():
            if name in spellings:
                parts.setdefault(part, index)
    return parts


def has_date(parts: dict[str, int]) -> bool:
    return {"year", "month", "day"} <= parts.keys()
