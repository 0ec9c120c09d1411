"""What English signs and abbreviations stand for, the usual reading first, and the words that numbers follow."""

from torchdecode.language.written.numbers import CURRENCIES


def _table(entries: str) -> dict[str, list[str]]:
    pairs = (entry.split("=") for entry in entries.split(","))
    return {written.strip(): said.split("|") for written, said in pairs}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SIGNS = {
    "&": ["and"],
    "%": ["percent"],
    "@": ["at"],
    "#": ["number", "hash"],
    "+": ["plus"],
    "=": ["equals", "is"],
    "\u00d7": ["times", "by"],
    "\u2212": ["minus"],
    "°C": ["degrees", "degrees celsius"],
    "°F": ["degrees", "degrees fahrenheit"],
    "°": ["degrees", "degree"],
    "½": ["and a half", "a half", "half"],
    "¢": ["cents"],
    **{sign: [f"{currency.unit}s", currency.unit] for sign, currency in CURRENCIES.items()},
}
ABBREVIATIONS = _table(
    """mr=mister, mrs=missus, dr=doctor|drive, st=saint|street, mt=mount, prof=professor, jr=junior, sr=senior,
    capt=captain, lt=lieutenant, sgt=sergeant, rd=road, blvd=boulevard, dept=department, ltd=limited, vs=versus,
    etc=et cetera, approx=approximately, e.g=for example|e g, i.e=i e|that is"""
)
# These are words too, so they count only with a capital and a full stop.
TITLES = _table("gen=general, col=colonel, gov=governor, rev=reverend, sen=senator, ave=avenue, co=company")
BEFORE_A_NUMBER = _table(
    """no=number, vol=volume, fig=figure, p=page, pp=pages, ch=chapter, jan=january, feb=february, mar=march,
    apr=april, aug=august, sep=september, sept=september, oct=october, nov=november, dec=december"""
)
AFTER_A_NUMBER = _table(
    """mg=milligrams|milligram, kg=kilograms|kilogram|kilos, ml=milliliters|milliliter|mils, mm=millimeters|millimeter,
    cm=centimeters|centimeter, km=kilometers|kilometer, ft=feet|foot, lb=pounds|pound, lbs=pounds, oz=ounces|ounce,
    mph=miles per hour|miles an hour, hr=hour|hours, hrs=hours, min=minutes|minute, mins=minutes, gb=gigabytes|gigs,
    mb=megabytes, am=a m, pm=p m"""
)
SCALES = _words("thousand million billion trillion")
MONTHS = _words(
    """january february march april may june july august september october november december
    jan feb mar apr aug sep sept oct nov dec"""
)
HEADINGS = _words(
    "act appendix article book canto chapter class grade part phase psalm scene section stage type volume war"
)
RULERS = _words(
    """alexander benedict catherine charles edward elizabeth francis frederick george gregory henry james john leo louis
    napoleon nicholas paul peter philip pius richard william"""
)
NUMBERED_NAMES = HEADINGS | _words(
    """airbus android apollo area boeing catch channel covid flight floor formula galaxy gate gpt highway interstate ios
    iphone level line model number pixel platform playstation python room route season series studio terminal version
    windows xbox zone"""
)
