"""All that the reader knows of each maker's files, in one table. What the data can show is not listed here."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Vendor:
    """Column names are in lower case, without punctuation or unit, as in `columns.py`."""

    name: str
    #: Sets of columns, any of which gives the vendor away.
    marks: tuple[str, ...] = ()
    #: By role, the spellings that this vendor brought in. They are recognised in any file.
    spellings: Mapping[str, str] = field(default_factory=dict)
    #: Columns whose role in this vendor's files is not the usual one.
    own_roles: Mapping[str, str] = field(default_factory=dict)
    #: The order of day and month that it writes whatever the country, and a pattern for the test's start in the title.
    date_order: str | None = None
    started: str | None = None
    #: A pattern for the titles of the sheets that describe one channel. Its group is what they share.
    sheets: str | None = None


#: The first whose marks fit is the file's vendor.
VENDORS = (
    Vendor(
        "PEC",
        ("test cell step cycle totaltime",),
        {"temperature_c": "cellsurfacetemperature", "resistance": "dcinternalresistance"},
        own_roles={"cell": "slot"},
    ),
    Vendor(
        "Battery Archive",
        ("cycleindex mincurrent maxvoltage", "cycleindex environmenttemperature"),
        {"discharge_current": "mincurrent"},
    ),
    Vendor(
        "Landt",
        ("capc capd", "specap systime", "datetimeisostring"),
        {
            "discharge": "capd",
            "charge": "capc",
            "specific": "specapd specap",
            "clock": "systime datetimeisostring",
            "temperature_c": "temperature1",
        },
        sheets=r"(?:cycle|step|record)-tab()",
    ),
    Vendor(
        "Neware",
        ("dchgcap", "steptype datapoint", "totalofcycle", "recordindex jumpto", "capdchg", "循环号"),
        {
            "cycle": "totalcycle totalofcycle 循环号 循环序号 循环",
            "discharge": "dchgcap dchgcapacity capdchg capacitydchg qdchg capacityofdischarge 放电容量",
            "charge": "chgcap chgcapacity capchg qchg capacityofcharge 充电容量",
            "capacity": "容量",
            "specific": "dchgspeccap rcapdchg specificcapacitydchg speccap 放电比容量",
            "clock": "realtime absolutetime rtc onsetdate onesetdate 绝对时间 起始绝对时间 日期",
            "elapsed": "cumulativetime 总时间 测试时间",
            "step_time": "enduretime relativetime 工步时间 相对时间 时间",
            "discharge_time": "dchgtime 放电时间",
            "current": "cur 电流",
            "voltage": "vol 电压",
            "step": "工步号 工步序号 工步",
            "state": "stepname 工步类型 工步状态 状态",
            "temperature_c": "温度",
        },
        sheets=r"(?:detail|cycle|statis)(_\d+_\d+_\d+)(?:_+\d+)?",
    ),
    Vendor(
        "Arbin",
        ("cycleindex testtime datapoint", "cycleindex testtime stepindex", "cycleindex testtime vmaxoncycle"),
        {"temperature_c": "auxtemperature1 auxtemperature"},
        own_roles={"testid": "slot"},
        sheets=r"(?:channel|statistics\w*?)[_ -]?(\d+(?:-\d+)?).*",
    ),
    Vendor(
        "Maccor",
        ("cyc step", "rec step"),
        {
            "cycle": "cyclec cyclep",
            "capacity": "amphr mamphr",
            "discharge": "ahout",
            "charge": "ahin",
            "clock": "dpttime dpt",
            "elapsed": "test!",
            "current": "amps mamps",
            "state": "md",
            "temperature_c": "evtemp temp1 logtemp001",
        },
    ),
    Vendor(
        "BioLogic",
        ("oxred time", "ewe time", "ecell time"),
        {
            "discharge": "qdischarge",
            "charge": "qcharge",
            "net_charge": "qqo qchargedischarge",
            "voltage": "ecell ewe",
            "step": "ns",
            "oxidising": "oxred",
        },
        date_order="mdy",
        started=r"Acquisition started on\s*:\s*(\S+ [\d:.,]+)",
    ),
    Vendor("Novonix", ("dateandtime runtime potential",), {"clock": "dateandtime", "elapsed": "runtime"}),
    Vendor(
        "Basytec",
        ("command u i line",),
        {"cycle": "cyccount", "state": "command", "net_charge": "ahset ahstep"},
        own_roles={"line": "step"},
    ),
    Vendor(
        "Digatron",
        ("progtime status", "ahaccu"),
        {
            "discharge": "ahdch",
            "charge": "ahcha",
            "net_charge": "ahaccu ahakku ahbal",
            "elapsed": "progtime programduration programmdauer",
            "step_time": "stepduration schrittdauer",
            "temperature_c": "tenv",
        },
    ),
    Vendor(
        "Bitrode",
        ("amphours totaltime",),
        {"discharge": "amphoursdischarge", "charge": "amphourscharge", "capacity": "amphours"},
    ),
    Vendor(
        "Battery Data Format",
        ("test_time_second", "Test_Time_/_s", "Test_Time_/_h"),
        {
            "discharge": "cycledischargingcapacity stepdischargingcapacity",
            "net_charge": "netcapacity",
            "clock": "unixtime",
            "temperature_c": "temperaturet1 surfacetemperaturet1",
        },
    ),
)

_AS_TABLE = "Save a table of cell, cycle and capacity_ah as CSV."
_AS_WORKBOOK = "Save it as .xlsx or CSV."
_UNPACK = "Unpack it first; zip and gzip are read as they are."

#: The kinds of file that are read, by a pattern for their first bytes, and of zip files by one of their members.
SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "parquet": rb"PAR1",
    "mat": rb"MATLAB 5",
    "nda": rb"NEWARE.{0,200}\x00",
    "res": rb"\x00.{3}Standard (Jet|ACE)",
    "xls": rb"\xd0\xcf\x11\xe0",
}
ZIP_MEMBERS = {"xlsx": "xl/workbook.xml", "ndax": "data.ndc", "ods": "content.xml"}

#: The kinds that another library reads: what each is called, and what to do if that fails.
BY_LIBRARY = {
    "nda": ("Neware .nda", "Export the records as CSV from BTSDA."),
    "ndax": ("Neware .ndax", "Export the records as CSV from BTSDA."),
    "res": ("Arbin .res", "Export it as CSV or .xlsx from MITS Pro."),
    "xls": ("Excel .xls workbook", f"If it has a password, remove that. {_AS_WORKBOOK}"),
    "ods": ("OpenDocument spreadsheet", _AS_WORKBOOK),
}

#: Formats that are only named: a pattern for the first bytes, suffixes, the name, and what to do.
FOREIGN = (
    (rb"BIO-LOGIC MODULAR", ".mpr", "a BioLogic binary file", "Export it as text (.mpt) from EC-Lab or BT-Lab."),
    (None, ".cex .ccs", "a LAND binary file", "Export the records as CSV or .xlsx."),
    (None, ".xlsb .numbers", "a spreadsheet in a format other than .xlsx, .xls and .ods", _AS_WORKBOOK),
    (rb"MATLAB 7\.3|\x89HDF", "", "an HDF5 or MATLAB 7.3 file", _AS_TABLE),
    (rb"\x80[\x02-\x05]|\x93NUMPY|ARROW1", ".npz", "a pickle, NumPy or Arrow file", _AS_TABLE),
    (rb"7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar", "", "an archive of another kind", _UNPACK),
    (rb"%PDF|\x89PNG|\xff\xd8\xff", ".doc .docx .ppt .pptx .odt .odp .db", "a document or a picture", _AS_TABLE),
    (None, ".ckpt .pt", "a checkpoint", "Name it with --checkpoint."),
)


def vendor_of(names: Collection[str]) -> Vendor | None:
    """The vendor whose marks are among these names."""
    return next((vendor for vendor in VENDORS if any(set(marks.split()) <= set(names) for marks in vendor.marks)), None)
