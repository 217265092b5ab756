"""Time and memory of the commands that read a whole store, as the replicates and the cells grow."""

from benchmarks.harness import Row, Usage, run_command, scratch, show


def study(cells: int, formula: str) -> dict:
    return {
        "grid": {"slope": {"from": 1, "to": cells}},
        "parameters": {"n": 10},
        "data": {"X": "normal(0, 1)", "Y": "slope*X + normal(0, 1)"},
        "estimands": {"X": "slope"},
        "estimators": {"OLS": {"method": "ols", "formula": formula}},
        "expect": [{"rmse": {"below": 1}, "coverage": {"above": 0.9}}],
    }


def usages(cells: int, replicates: int) -> dict[str, Usage]:
    """Asking a table for the first so many replicates makes the summary anew."""
    size = ("--replicates", replicates)
    with scratch(old=study(cells, "Y ~ X"), new=study(cells, "Y ~ 0 + X")) as folder:
        for name in ("old", "new"):
            run_command(folder, "run", f"{name}.yaml", *size, "--workers", 1)
        return {
            "summary": run_command(folder, "table", "old.zarr", *size),
            "check": run_command(folder, "check", "old.yaml", "--out", "old.zarr", *size),
            "diff": run_command(folder, "diff", "old.zarr", "new.zarr", exit_status=1),
            "report": run_command(folder, "report", "old.zarr", "--out", "report.html"),
        }


def rows(size: str, large: dict[str, Usage], tenth: dict[str, Usage] | None = None) -> list[Row]:
    summary, found = large.pop("summary").cpu_seconds, []
    for command, usage in large.items():
        result = f"{usage.cpu_seconds / summary:.1f} times the summary's time"
        if tenth:
            growth = usage.peak_megabytes / tenth[command].peak_megabytes
            result += f"; {growth:.2f} times the memory of a tenth"
        ours = f"{usage.cpu_seconds:.1f} s, {usage.peak_megabytes:.0f} MB"
        found.append(Row(f"`{command}`, {size}", ours, f"The summary: {summary:.1f} s", result))
    return found


def measure() -> list[Row]:
    usages(1, 1000)  # Compile first.
    return [
        *rows("10⁷ replicates in a cell", usages(1, 10**7), usages(1, 10**6)),
        *rows("10,000 cells of 1,000", usages(10_000, 1000)),
    ]


if __name__ == "__main__":
    show(measure())
