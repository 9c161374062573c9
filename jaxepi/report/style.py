"""Names and colours that the figures and the page share."""

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
STRATEGIES = {
    "plan": ("This plan", PALETTE[0], ()),
    "most_contacts_first": ("Most contacts first", PALETTE[1], (6, 2)),
    "uniform": ("Uniform", PALETTE[2], (2, 2)),
    "none": ("No intervention", PALETTE[6], (6, 2, 1, 2)),
}
"""Each strategy's title, colour and dashes."""
HEAT = ("#F7F9FB", "#C6DBEF", "#6BAED6", "#2171B5", "#08306B")


def unit_name(resource: str) -> str:
    return {"testing": "test", "vaccination": "dose"}.get(resource, f"{resource} unit")


def rate_title(resource: str) -> str:
    return f"{unit_name(resource).capitalize()}s a day per 100 members"


def amount(value: float) -> str:
    """A count of people or units, with decimals only where it is small."""
    return f"{value:,.0f}" if abs(value) >= 99.5 else f"{value:.3g}"
