"""The one table of column spellings and units, for every vendor and for tables typed by hand."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from rulnet.data.options import DataOptions
from rulnet.data.reading.account import NotCellDataError, listed
from rulnet.errors import unknown

#: What each quantity's units are worth in Ah, A, V, seconds and ohms.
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
    "resistance": {"ohm": 1, "ohms": 1, "ω": 1, "mohm": 1e-3, "mω": 1e-3},
    "temperature": dict.fromkeys(("c", "degc", "celsius", "k", "kelvin", "f", "degf", "fahrenheit"), 1),
    "other": dict.fromkeys(("1", "wh", "mwh", "kwh", "whr", "w", "mw", "g", "mg", "kg", "mm", "pa", "hz"), 1),
}
_QUANTITY = {unit: quantity for quantity, units in UNITS.items() for unit in units}

#: Each role's quantities and spellings, best first, in lower case without punctuation. A spelling that ends in `!`
#: counts only with a unit.
_ROLES: dict[str, tuple[str, str]] = {
    "cell": (
        "",
        "cell cellid cellname batteryid battery batteryname cellno cellnumber batteryno batterynumber cells "
        "serial serialnumber serialno barcode sampleid samplename zelle",
    ),
    "maybe_cell": ("", "sample specimen unit unitid device deviceid dut name id channel"),
    "cycle": (
        "",
        "cycle cycleindex cyclenumber cycleno cyclenum cyclenr cycleid cyclecount cycleidx cycles cyc cyclec cyclep "
        "totalcycle ncycle ncycles numberofcycles zyklus 循环号 循环序号",
    ),
    "discharge": (
        "charge",
        "dischargecapacity dischargingcapacity dchgcap dchgcapacity capdchg capacitydchg qdischarge dischargecap "
        "capacitydischarge dischargedcapacity dischcapacity dischcap discap dchcap qd qdis qdch qdchg dischargeq "
        "ahout cycledischargingcapacity discharge! entladekapazität 放电容量",
    ),
    "capacity": ("charge", "capacity cap measuredcapacity amphr ah mamphr mah q! kapazität kapazitaet capacité 容量"),
    "charge": (
        "charge",
        "chargecapacity chargingcapacity chgcap chgcapacity capchg qcharge chargecap qc ahin charge! 充电容量",
    ),
    "share": (
        "share",
        "soh stateofhealth capacityretention retention relativecapacity normalizedcapacity normalisedcapacity "
        "capacity! dischargecapacity! remainingcapacity! health!",
    ),
    "specific": (
        "specific",
        "dchgspeccap specificdischargecapacity dischargecapacity! specificcapacity speccap capacity!",
    ),
    "rated_ah": ("charge", "rated ratedcapacity nominalcapacity nominal rating designcapacity"),
    "clock": (
        "",
        "starttime datetime timestamp dpttime dpt realtime absolutetime unixtime startdatetime startdate onsetdate "
        "date start datum 绝对时间 日期",
    ),
    "elapsed": (
        "time",
        "testtime totaltime cumulativetime test! progtime elapsedtime elapsed runtime 总时间 time t! relativetime "
        "steptime zeit 时间",
    ),
    "current": ("current", "current amps mamps cur i! strom 电流"),
    "net_charge": ("charge", "qqo netcapacity"),
    "discharge_current": ("current", "dischargecurrent mincurrent"),
    "voltage": ("voltage", "voltage volts ecell ewe vol volt potential u! v! e! spannung 电压"),
    "step": ("", "stepindex step stepid stepcount stepnumber ns 工步号"),
    "state": ("", "state steptype md status stepname mode type 工步类型"),
    "temperature_c": (
        "temperature",
        "temperature ambienttemperature environmenttemperature chambertemperature temp ambienttemp evtemp "
        "celltemperature auxtemperature1 auxtemperature temperaturet1 surfacetemperaturet1 surfacetemperature temp1 "
        "logtemp001 tavg t1! t! temperatur",
    ),
    "resistance": ("resistance", "internalresistance resistance dcir ir"),
    "soc": ("share", "soc stateofcharge batterysoc bmssoc packsoc"),
    "oxidising": ("", "oxred"),
    "rest_hours": ("time", "rest! resthours"),
    "condition": ("", "condition testcondition"),
    "checkup": ("", "checkup ischeckup rpt isrpt referencecycle"),
}
_SPELLINGS: dict[str, list[tuple[str, int, bool]]] = {}
for _role, (_, _names) in _ROLES.items():
    for _rank, _name in enumerate(_names.split()):
        _SPELLINGS.setdefault(_name.rstrip("!"), []).append((_role, _rank, _name.endswith("!")))
_UNIT_IN_NAME = {"amphr": "ah", "ah": "ah", "mamphr": "mah", "mah": "mah", "amps": "a", "mamps": "ma"}

#: Columns that give a vendor away, in the same spelling.
_VENDORS = (
    ("Arbin", "datapoint cycleindex testtime"),
    ("Maccor", "cyc step"),
    ("Maccor", "rec step"),
    ("BioLogic", "oxred time"),
    ("BioLogic", "ewe time"),
    ("BioLogic", "ecell time"),
    ("Neware", "dchgcap"),
    ("Neware", "steptype datapoint"),
    ("Battery Archive", "cycleindex mincurrent maxvoltage"),
    ("Battery Archive", "cycleindex environmenttemperature"),
    ("Arbin", "cycleindex stepindex testtime"),
)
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


def _squashed(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)


def unit_of(text: str) -> str | None:
    """The known unit that `text` spells."""
    unit = re.sub(r"[^\w%/]|_", "", _folded(text).replace("μ", "u"))
    return unit if unit in _QUANTITY else None


def split_unit(label: str) -> tuple[str, str | None]:
    """The label without its unit, and the unit. One in brackets is returned even if it is not known."""
    if match := re.fullmatch(r"(?s)(.+?)[\s_]*[(\[（]([^(\[]*)[)\]）]", label):
        if match[2].lstrip().startswith("%"):  # as in "% of nominal"
            return match[1], "%"
        return match[1], unit_of(match[2]) or (None if ":" in match[2] else _squashed(_folded(match[2])) or None)
    for match in re.finditer(r"\s*/\s*|,\s*|\s+in\s+|[\s_.-]+|(?=%)|(?<=[a-z])(?=m?Ah$)", label):
        if match.start() and (unit := unit_of(label[match.end() :])):
            return label[: match.start()], unit
    return label, None


@lru_cache(maxsize=4096)
def describe(label: str, unit_below: str | None = None) -> Column:
    """What a column is, from its label and the entry under it in a row of units."""
    short = label.strip()[:200]
    name, unit = split_unit(short)
    whole, name = _squashed(_folded(short)), _squashed(_folded(name))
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

    def __init__(self, labels: Iterable[str], units: Mapping[str, str], where: str) -> None:
        self.where = where
        self.all = [describe(label.removesuffix(_repeat(label)), units.get(label)) for label in labels]
        self.all = [replace(column, label=label) for column, label in zip(self.all, labels, strict=True)]

    def having(self, *roles: str) -> list[Column]:
        found = [column for column in self.all if column.role in roles]
        return sorted(found, key=lambda column: (roles.index(column.role or ""), column.rank))

    def first(self, *roles: str) -> Column | None:
        return next(iter(self.having(*roles)), None)

    def named(self, label: str) -> Column | None:
        """The column with this label, in whatever case and punctuation, with or without its unit."""
        key = _squashed(_folded(label))
        for matches in (
            [column for column in self.all if column.label == label],
            [column for column in self.all if key and _squashed(_folded(column.label)) == key],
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

    def missing(self, what: str, cure: str) -> NotCellDataError:
        labels = listed([column.label for column in self.all], 20)
        return NotCellDataError(f"{self.where} has no {what}. Its columns are: {labels}. {cure}")

    @property
    def vendor(self) -> str | None:
        if any(column.label in ("test_time_second", "Test Time / s", "Test Time / h") for column in self.all):
            return "Battery Data Format"
        names = {column.name for column in self.all}
        return next((vendor for vendor, marks in _VENDORS if names.issuperset(marks.split())), None)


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
    named = {_squashed(_folded(str(label))) for key, label in options.chosen().items() if key.endswith("_column")}
    texts = [text for text in map(str.strip, fields) if text and (named or not text[0].isdigit())]
    roles = {describe(text).role for text in texts} - {None}
    return len(roles) + 2 * len(named and named & {_squashed(_folded(text)) for text in texts})
