"""The figures of time, memory, iterations and scaling."""

from quotes import Quotes, Record, quoted

PAGE = "docs/speed.md"


@quoted(PAGE, "scaling")
def _(run: Record) -> Quotes:
    row = " | {} | {} | {} MB | {}, of {} MB | {} % | {} ms | {} % |"
    columns = (
        "unknowns",
        "messages",
        "MB to",
        "global sums",
        "MB in",
        "repeated",
        "projected ms",
        "projected eff",
    )
    meshes = "128.* on 3072", "512.* on 3072", "on 192"
    yield (
        f"| 3072 cores{row} | 3072 cores{row} | 192 accelerators{row}",
        *(run[f"{mesh}.*: {column}"] for mesh in meshes for column in columns),
    )


@quoted(PAGE, "iterations")
def _(run: Record) -> Quotes:
    problems = {
        "| uniform": "uniform",
        "times stiffer": "lid",
        "contrast of 10⁴": "temperature-dependent",
        "the same with 10⁷": "contrast 1e7",
        "inside the elements": "slabs",
        "for each element": "slabs by element",
    }
    for label, problem in problems.items():
        yield label + " | {}" * 4, *run.values(f"^{problem},")
