"""Draws the rates in the first table of `docs/performance.md` as `docs/images/speed.png`."""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
SYSTEMS = ("scaler-rs", "OpenGRIS Scaler", "Dask", "Ray")
COLOURS = ("#0b6bcb", "#9aa4b1", "#9aa4b1", "#9aa4b1")


def rates() -> dict[str, list[float]]:
    blocks = (DOCS / "performance.md").read_text().split("\n\n")
    table = next(block for block in blocks if block.startswith("|"))
    head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
    return {
        row[0].partition(":")[0].strip("*"): [float(row[head.index(name)].replace(",", "")) for name in SYSTEMS]
        for row in rows
        if row[1].endswith("/s")
    }


def main() -> None:
    panels = rates()
    figure = Figure(figsize=(9, 4), layout="constrained")
    for axes, (title, figures) in zip(figure.subplots(2, 2, sharey=True).flat, panels.items(), strict=True):
        axes.bar_label(axes.barh(SYSTEMS[::-1], figures[::-1], color=COLOURS[::-1]), fmt="{:,.0f}", padding=3)
        axes.set(xlim=(0, 1.2 * max(figures)), xticks=[])
        axes.set_title(f"{title}, tasks a second", loc="left", fontsize=11, fontweight="bold")
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
