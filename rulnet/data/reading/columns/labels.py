"""The spellings of columns and units, which vendors.py adds to."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from rulnet.data.options import DataOptions
from rulnet.data.reading.account import NotCellDataError, listed
from rulnet.data.reading.columns.vendors import VENDORS, vendor_of
from rulnet.errors import unknown
from rulnet.wording import option

#: What each quantity's units are worth in Ah, A, V, seconds, ohms and Wh.
UNITS: dict[str, dict[str, float]] = {
    "charge": {"ah": 1, "ahr": 1, "amphr": 1, "amperehour": 1, "mah": 1e-3, "mahr": 1e-3, "uah": 1e-6, "as": 1 / 3600},
    "share": {"%": 1, "pct": 1, "percent": 1},
    "specific": {"mah/g": 1, "mahg1": 1, "mahg": 1, "ah/kg": 1},
    "current": {"a": 1, "amp": 1, "amps": 1, "ampere": 1, "ma": 1e-3, "ua": 1e-6},
    "voltage": {"v": 1, "volt": 1, "volts": 1, "mv": 1e-3},
    "time": {
        **dict.fromkeys(("ms", "millisecond"), 1e-3),
        **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
        **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
        **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
        **dict.fromkeys(("d", "day", "days"), 86400),
    },
    "resistance": {"ohm": 1, "ohms": 1, "ω": 1, "mohm": 1e-3, "mo": 1e-3, "mω": 1e-3},
    "temperature": dict.fromkeys(("c", "degc", "celsius", "k", "kelvin", "f", "degf", "fahrenheit"), 1),
    "energy": {"wh": 1, "whr": 1, "mwh": 1e-3, "kwh": 1e3},
    "other": dict.fromkeys(("1", "w", "mw", "g", "mg", "kg", "mm", "pa", "hz"), 1),
}
_QUANTITY = {unit: quantity for quantity, units in UNITS.items() for unit in units}

#: Each role's quantity and spellings, best first, in lower case without punctuation. The vendors' own spellings rank
#: at the bar, or else last. A spelling that ends in `!` counts only with a unit.
_ROLES: dict[str, tuple[str, str]] = {
    "cell": (
        "",
        "cell cellid cellname batteryid battery batteryname cellno cellnumber batteryno batterynumber cells "
        "cellnum battid serial serialnumber serialno barcode sampleid samplename zelle",
    ),
    "maybe_cell": ("", "sample specimen unit unitid device deviceid dut name id channel"),
    "cycle": (
        "",
        "cycle cycleindex cyclenumber cycleno cyclenum cyclenr cycleid cyclecount cycleidx cycles cyc | "
        "ncycle ncycles numberofcycles zyklus",
    ),
    "discharge": (
        "charge",
        "dischargecapacity dischargingcapacity | dischargecap capacitydischarge dischargedcapacity dischcapacity "
        "dischcap discap dchcap qd qdis qdch dischargeq discharge! discharged! entladekapazität",
    ),
    "capacity": ("charge", "capacity cap measuredcapacity | ah mah q! kapazität kapazitaet capacité"),
    "charge": ("charge", "chargecapacity chargingcapacity | chargecap qc charge! charged!"),
    "net_charge": ("charge", ""),
    "share": (
        "share",
        "soh stateofhealth capacityretention retention relativecapacity normalizedcapacity normalisedcapacity "
        "capacity! cap! dischargecapacity! remainingcapacity! health!",
    ),
    "specific": ("specific", "specificdischargecapacity dischargecapacity! | specificcapacity capacity!"),
    "energy": ("energy", "dischargeenergy dischargingenergy energydischarge dchgenergy energydchg | energy wh watthr"),
    "rated_ah": ("charge", "rated ratedcapacity nominalcapacity nominal rating designcapacity"),
    "clock": ("", "starttime datetime timestamp startdatetime startdate | date start datum"),
    "elapsed": ("time", "testtime totaltime elapsedtime elapsed | time t! seconds minutes hours zeit"),
    "step_time": ("time", "steptime"),
    "discharge_time": ("time", "dischargetime dischargeduration"),
    "current": ("current", "current | i! strom"),
    "discharge_current": ("current", "dischargecurrent"),
    "voltage": ("voltage", "voltage volts terminalvoltage cellvoltage | volt potential u! v! e! spannung"),
    "step": ("", "stepindex step stepid stepcount stepnumber stepno | schritt"),
    "state": ("", "state steptype | status mode type zustand"),
    "oxidising": ("", ""),
    "soc": ("share", "soc stateofcharge batterysoc bmssoc packsoc"),
    "soc_start": ("share", "socstart startsoc initialsoc socinitial socbegin"),
    "soc_end": ("share", "socend endsoc finalsoc socfinal"),
    "temperature_c": (
        "temperature",
        "temperature ambienttemperature environmenttemperature chambertemperature temperaturechamber temp ambienttemp "
        "celltemperature temperaturecell | surfacetemperature tavg t1! t! temperatur",
    ),
    "resistance": ("resistance", "internalresistance resistance dcir ir"),
    "rest_hours": ("time", "rest! resthours"),
    "condition": ("", "condition testcondition"),
    "checkup": ("", "checkup ischeckup rpt isrpt referencecycle"),
}


def _spellings() -> dict[str, list[tuple[str, int, bool]]]:
    """For each spelling, the roles that it may have: with its rank there, and whether it needs a unit."""
    found: dict[str, list[tuple[str, int, bool]]] = {}
    for role, (_, common) in _ROLES.items():
        before, _, after = common.partition("|")
        names = " ".join([before, *(vendor.spellings.get(role, "") for vendor in VENDORS), after])
        for rank, name in enumerate(names.split()):
            found.setdefault(name.rstrip("!"), []).append((role, rank, name.endswith("!")))
    return found


_SPELLINGS = _spellings()
_UNNAMED = re.compile(r"#\d+|Unnamed: \d+")  # what we and pandas call a column without a label
_UNIT_IN_NAME = {"amphr": "ah", "amphours": "ah", "ah": "ah", "mamphr": "mah", "mah": "mah", "amps": "a", "mamps": "ma"}
_UNIT_IN_NAME |= {"seconds": "s", "minutes": "min", "hours": "h", "wh": "wh", "watthr": "wh"}
#: Words by which a label shows that it names a measurement, and not a cell.
MEASURES = re.compile(r"(?i)volt|curr|temp|resist|imped|energ|effic|time|date|power|(?<!dis)charg|rul|thresh|rate")
_WORD = r"(?<![A-Za-z])(?i:{})(?![a-z])|(?<=[a-z])(?=[A-Z])(?i:{})(?![a-z])"
#: Words by which it shows that it sums up several cells: by their scatter, or by their middle.
STATISTICS = re.compile(
    _WORD.format(*["std|stdev|stddev|sd|sem|sigma|dev|deviation|var|variance|err|error|ci|min|max|lower|upper"] * 2)
    + "|±"
)
MEANS = re.compile(_WORD.format(*["mean|avg|average|median|mittelwert"] * 2))
CAPACITIES = ("discharge", "capacity", "share", "specific")


@dataclass(frozen=True)
class Column:
    label: str  # as the file spells it
    name: str  # in lower case, without punctuation or unit
    unit: str | None
    role: str | None = None
    rank: int = 0

    @property
    def quantity(self) -> str | None:
        return _QUANTITY.get(self.unit or "")

    @property
    def scale(self) -> float:
        return UNITS[self.quantity][self.unit] if self.quantity and self.unit else 1.0


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def squashed(text: str) -> str:
    """In lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", _folded(text))


def unit_of(text: str) -> str | None:
    """The known unit that `text` spells."""
    unit = re.sub(r"[^\w%/]|_", "", _folded(text).replace("μ", "u"))
    return unit if unit in _QUANTITY else None


def split_unit(label: str) -> tuple[str, str | None]:
    """The label without its unit, and the unit. One in brackets is returned even if it is not known."""
    if match := re.fullmatch(r"(?s)(.+?)[\s_]*[(\[（]([^(\[]*)[)\]）]", label):
        if match[2].lstrip().startswith("%"):  # as in "% of nominal"
            return match[1], "%"
        return match[1], unit_of(match[2]) or (None if ":" in match[2] else squashed(match[2]) or None)
    for match in re.finditer(r"\s*/\s*|,\s*|[\s_]+in[\s_]+|[\s_.#-]+|(?=%)|(?<=[a-z])(?=m?Ah$)", label):
        if match.start() and (unit := unit_of(label[match.end() :])):
            return label[: match.start()], unit
    if match := re.fullmatch(r"(?i)[(\[]?(%|(?:[mµu]?Ah|percent|pct)(?![^\W_]))[)\]]?[\s_]*(?:of )?(\w.*)", label):
        return match[2], unit_of(match[1])  # as in "% Capacity"
    return label, None


@lru_cache(maxsize=4096)
def describe(label: str, unit_below: str | None = None) -> Column:
    """What a column is, from its label and the entry under it in a row of units."""
    short = label.strip()[:200]
    name, unit = split_unit(short)
    whole, name = squashed(short), squashed(name)
    for key, stated in ((name, unit), (whole, None)):
        stated = stated or unit_below or _UNIT_IN_NAME.get(key)
        for role, rank, needs_unit in _SPELLINGS.get(key, ()):
            quantity = _ROLES[role][0]
            if quantity:
                fits = _QUANTITY.get(stated or "") == quantity or (
                    # Degree signs are often garbled.
                    not needs_unit and (stated is None or (quantity == "temperature" and stated not in _QUANTITY))
                )
            else:  # "Cell 1" and "Cell A" name a cell's own column
                fits = key == whole or short.endswith((")", "]", "/ 1", "/1")) or (role == "clock" and unit != "1")
            if fits:
                return Column(label, key, stated, role, rank)
    return Column(label, name, unit_below or unit)


class Columns:
    """The columns of one sheet, by role."""

    def __init__(self, labels: Sequence[str], units: Mapping[str, str], where: str) -> None:
        self.where = where
        self.all = [describe(label.removesuffix(_repeat(label)), units.get(label)) for label in labels]
        self.vendor = vendor_of({*(column.name for column in self.all), *(label.replace(" ", "_") for label in labels)})
        own_roles = self.vendor.own_roles if self.vendor else {}
        self.all = [
            replace(column, label=label, role=own_roles.get(column.name, column.role))
            for column, label in zip(self.all, labels, strict=True)
        ]

    def having(self, *roles: str) -> list[Column]:
        found = [column for column in self.all if column.role in roles]
        return sorted(found, key=lambda column: (roles.index(column.role or ""), column.rank))

    def first(self, *roles: str) -> Column | None:
        return next(iter(self.having(*roles)), None)

    def named(self, label: str) -> Column | None:
        """The column with this label, in whatever case and punctuation, with or without its unit."""
        key = squashed(label)
        for matches in (
            [column for column in self.all if column.label == label],
            [column for column in self.all if key and squashed(column.label) == key],
            [column for column in self.all if key and column.name == key],
        ):
            if len(matches) == 1:
                return matches[0]
        return None

    def chosen(self, label: str | None, *roles: str) -> Column | None:
        """The column that an option names, else the best one in these roles.

        A usual spelling stands for any other, so that the options in a checkpoint serve for another tester's files.
        """
        if label is None:
            return self.first(*roles)
        if column := self.named(label):
            return column
        if describe(label).role in roles and (column := self.first(*roles)):
            return column
        raise NotCellDataError(f"{self.where}: {unknown('column', label, [column.label for column in self.all])}")

    @property
    def are_values(self) -> bool:
        """Whether most labels are numbers or times."""
        numbers = sum(bool(re.match(r"[+-]?[\d.,]+( #\d+)?$|\d+[-/:]\d", column.label)) for column in self.all)
        return numbers > len(self.all) / 2

    def missing(self, what: str, cure: str) -> NotCellDataError:
        labels = listed([column.label for column in self.all], 20)
        if self.are_values and self.all[0].role == "cell":
            cure = "Its ages seem to run along the rows. Transpose it, so that each cell is a column."
        elif self.are_values and not self.having("cycle", "cell", *CAPACITIES):
            return NotCellDataError(
                f"{self.where} has no header, and so no {what}: its first row is {labels}. "
                "Add a row above it that names each column and its unit."
            )
        if not labels.isascii():
            cure += f" If those names are garbled, give the file's {option('encoding')}."
        return NotCellDataError(f"{self.where} has no {what}. Its columns are: {labels}. {cure}")


def unnamed(column: Column) -> bool:
    return _UNNAMED.fullmatch(column.label) is not None


def distinct(labels: Iterable[str]) -> list[str]:
    """The labels, with a second `x` as `x #2` and a blank as `#` and its position."""
    seen: dict[str, None] = {}
    for position, label in enumerate(labels, 1):
        base = name = " ".join(label.split()) or f"#{position}"
        repeat = 1
        while name in seen:
            repeat = repeat + 1 if repeat == 1 else max(repeat + 1, position)
            name = f"{base} #{repeat}"
        seen[name] = None
    return list(seen)


def _repeat(label: str) -> str:
    match = re.search(r" #\d+$", label)
    return match[0] if match and describe(label[: match.start()]).role in CAPACITIES else ""


def recognised(fields: Iterable[str], options: DataOptions) -> int:
    """How many roles a row would fill if it were the header."""
    labels = [label for key, label in options.chosen().items() if key.endswith("_column")]
    named = {squashed(label) for label in labels if not _UNNAMED.fullmatch(label)}
    texts = [text for text in map(str.strip, fields) if text and (named or not text[0].isdigit())]
    roles = {describe(text).role for text in texts} - {None}
    return len(roles) + 2 * len(named and named & {squashed(text) for text in texts})
