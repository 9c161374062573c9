"""`inspect` and `check`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..report.inputs import file_lines, group_rows
from .common import (
    Force,
    Json,
    Overrides,
    ScenarioPath,
    assignments,
    parsed,
    print_json,
    print_table,
    told_warnings,
)
from .progress import tell


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


_MOST_SERIES = 40


def inspect(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A network file.")],
    columns: Annotated[
        str | None,
        _option(
            "The two columns of people, by name or counted from 1. A+B joins two in an id.", "A,B"
        ),
    ] = None,
    layout: Annotated[
        str | None,
        _option("edge-list, adjacency, adjacency-list or lgl, if the file leaves it open."),
    ] = None,
    nodes: Annotated[Path | None, _option("A table with a row for each person.", "FILE")] = None,
    not_people: Annotated[str | None, _option("Ids that stand for nobody.", "A,B")] = None,
    where: Annotated[
        list[str] | None, _option("Keep the rows with this value.", "COLUMN=VALUE")
    ] = None,
    header: Annotated[bool | None, _option("Whether the first row names the columns.")] = None,
    delimiter: Annotated[str | None, _option("What separates the columns.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark.")] = None,
    encoding: Annotated[str | None, _option("The code page, if the text is not Unicode.")] = None,
    sheet: Annotated[str | None, _option("The sheet of a workbook.")] = None,
    member: Annotated[str | None, _option("The member of a zip archive.")] = None,
    measure: Annotated[
        list[str] | None,
        _option("The column of time, end, distance, duration or weight.", "ROLE=COLUMN"),
    ] = None,
    time_window: Annotated[
        str | None, _option("Keep records from one time until another.", "A,B")
    ] = None,
    max_distance: Annotated[float | None, _option("Keep records this close or closer.")] = None,
    min_duration: Annotated[float | None, _option("Keep pairs with this total or more.")] = None,
    min_weight: Annotated[float | None, _option("Keep pairs with this total or more.")] = None,
    as_json: Json = False,
) -> None:
    """Describe a network, and say how it was read."""
    from ..io.networks.read_network import read_network
    from ..io.text.files import File
    from ..io.text.numbers import parse

    reading: dict[str, Any] = {
        "header": header,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "where": assignments(where, "--where") or None,
    }
    options: dict[str, Any] = {
        "layout": layout,
        "nodes": nodes,
        "not_people": () if not_people is None else not_people.split(","),
        "measure_columns": assignments(measure, "--measure"),
    }
    ends = None
    if time_window:
        ends = []
        for text in time_window.split(","):
            number = parse(text, ".")
            ends.append(text if number is None else number)  # What is no number may be a date.
    with told_warnings() as told:
        network = read_network(
            File(path, sheet=sheet, member=member, **reading),
            columns=None if columns is None else columns.split(","),
            time_window=ends,
            max_distance=max_distance,
            min_duration=min_duration,
            min_weight=min_weight,
            **options,
        )
    for note in network.notes:
        tell(f"Note: {note}")
    figures = {
        "people": network.people,
        "contacts": len(network.edges),
        "isolated": int((network.degrees == 0).sum()),
        "max_degree": int(network.degrees.max()),
        "mean_degree": float(network.degrees.mean()),
    }
    if as_json:
        return print_json(figures | {"notes": network.notes, "warnings": told})
    print_table([(name, f"{round(value, 3):,}") for name, value in figures.items()])


def check(
    path: ScenarioPath,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw the model, and write any counts to fit."),
    ] = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Say what is read from each file of a scenario, and solve nothing."""
    from ..errors import InputError, about
    from ..io.store.output import check_destination, write_results
    from ..report.counts import COUNT_FILES, count_files, count_lines
    from ..report.sections.model import flow_lines, model_svg
    from ..results.model import model_figures, strain_figures
    from ..scenario.counts.build_fit import fit_inputs
    from ..scenario.load import load_certain, load_scenario

    with told_warnings() as told:
        # Without its draws first, since a scenario that has yet to be fitted has none.
        scenario = load_certain(path, parsed(overrides))
        notes = []
        try:
            scenario = load_scenario(path, parsed(overrides))
        except InputError as error:
            if "fit" not in scenario.settings or "no such file" not in str(error):
                raise
            notes.append("The draws are not checked, since fit has yet to write them.")
        series = []
        model = model_figures(scenario.problem)
        assert model is not None  # Only Python can give a model of one's own.
        # None removes the counts of an earlier check.
        files = dict.fromkeys(COUNT_FILES) | {"model.svg": model_svg(model).encode()}
        if out is not None:
            written = files if "fit" in scenario.settings else ["model.svg"]
            check_destination(out, written, force, scenario.files)
        if "fit" in scenario.settings:
            with about(path):
                inputs = fit_inputs(scenario)
            notes += inputs.notes
            calendar = [note for note in inputs.notes if note.startswith("Took the weeks as")]
            series = count_lines(inputs.build.read, inputs.how, calendar)
            if out is not None:
                files |= count_files(inputs.build.read, inputs.start_date)
        if out is not None:
            write_results(out, files, force)
        strains = strain_figures(scenario.problem)
    read = scenario.inputs_read()
    notes = [*scenario.notes, *notes]
    if as_json:
        found = {"model": model, "strains": strains, "series": series}
        return print_json(read | found | {"notes": notes, "warnings": told})
    for file in read["files"]:
        print(file["file"], *file_lines(file), sep="\n  ", end="\n\n")
    rows = group_rows(read["groups"])
    if rows:
        print_table(rows)
    print("", *flow_lines(model), sep="\n")
    for name, own in strains.items():
        print(f"R0 of {name}: {own['r0']:.3g}")
    count = len(told) if told else "No"
    noun = "warning" if count == 1 else "warnings"
    if len(series) > _MOST_SERIES:
        series[_MOST_SERIES:] = [f"And {len(series) - _MOST_SERIES:,} more, which --json lists."]
    # What the line of a series says is not said again.
    others = [note for note in notes if not any(note in line for line in series)]
    print("", *others, *series, f"{count} {noun}.", sep="\n")
    if out is not None:
        print(f"The model is drawn in {out / 'model.svg'}.")
    if out is not None and series:
        print(f"The counts are in {out / 'counts.csv'}; open {out / 'counts.svg'}.")
