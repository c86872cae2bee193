"""The table that a run ends with."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from dcr_lightning._report.summary import ACCURACY

_METRICS = {
    "kkt_residual": "KKT residual (worst instance)",
    "relative_objective_gap": "Relative objective gap (worst instance)",
    "relative_solution_error": "Relative solution error (worst instance)",
    "max_absolute_error": "Maximum absolute error",
    "mean_absolute_error": "Mean absolute error",
}


def print_table(report: dict[str, Any]) -> None:
    """Show a `summary`, without the rows that do not apply."""
    problem, phase1, seconds = report["problem"], report["phase1"], report["seconds"]
    reached = f"{report['instances_converged']} of {problem['instances']}"
    use = "Phase 2 trains on it" if report["trained_on_reference"] else "only for the errors"
    sections = [
        [
            ("Nodes", problem["nodes"], "{:,}"),
            ("Measurements", problem["measurements"], "{:,}"),
            ("Optimizer", report["optimizer"], "{}"),
            ("Updates (longest instance)", report["updates"], "{:,}"),
            (
                f"Instances within the tolerance {report['tolerance']:.0e}",
                reached,
                "{}" if report["converged"] else "[bold red]MISSED: only {}",
            ),
            ("Objective (sum)", report["objective"], "{:.8e}"),
        ],
        [(label, report["metrics"].get(name), "{:.2e}") for name, label in _METRICS.items()],
        [
            ("Phase 1: error of the pseudoinverse", phase1["error"], "{:.2e}"),
            ("Phase 1: spectral alignment", phase1["spectral_alignment"], "{:.4f}"),
        ],
        [
            ("Time of Phase 1", seconds["phase1"], "{:.2f} s"),
            (f"Time of {report['reference']} ({use})", seconds["reference"], "{:.2f} s"),
            ("Time of Phase 2", seconds["phase2"], "{:.2f} s"),
            (f"  until a gap of {ACCURACY:.0e}", seconds["phase2_to_accuracy"], "{:.2f} s"),
            ("Time in all", seconds["total"], "{:.2f} s"),
        ],
    ]
    table = Table(show_header=False, box=box.ROUNDED)
    table.add_column()
    table.add_column(justify="right", no_wrap=True)
    for section in sections:
        for label, value, form in section:
            if value is not None:
                table.add_row(label, form.format(value))
        table.add_section()
    Console(highlight=False).print(table)
    if phase1["remark"]:
        print(phase1["remark"])
