"""Numbers as they are written in warnings and reports."""


def amount(value: float) -> str:
    """A count of people or units, with decimals only where it is small."""
    if abs(value) >= 99.5:  # What rounds to three digits or more.
        return f"{value:,.0f}"
    return f"{value + 0.0:.3g}"  # -0.0 + 0.0 is 0.0.


def round_amount(value: float) -> str:
    """Units that someone is told to give: three digits at most, and whole ones from 2 on."""
    return amount(float(f"{value:.3g}") if value >= 99.5 else round(value, 0 if value >= 2 else 2))


def is_countable(name: str) -> bool:
    """Whether there can be fewer of it, as of deaths, and not only less, as of a cost."""
    return not name.endswith(("cost", "harm"))


def quantity(figure: str, name: str) -> str:
    """As in "12 deaths" or "a cost of 12"."""
    return f"{figure} {name}" if is_countable(name) else f"a {name} of {figure}"


def percent(share: float) -> str:
    """With the digits that it was given in: 95%, or 97.5%."""
    return f"{100 * share:.6g}%"
