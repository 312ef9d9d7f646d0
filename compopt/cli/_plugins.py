"""`compopt plugins`."""

import argparse

from compopt import registry
from compopt.cli._output import one_line


def plugins(arguments: argparse.Namespace) -> None:
    """list the solvers, losses and proxes, where each comes from, and what failed to load"""
    reports = registry.report()
    if not reports:
        raise ValueError("no plugins were found, not even the built-in ones: install compopt with pip")
    for report in reports:
        print(f"{report.name}, from {report.source}")
        for kind, classes in report.provides.items():
            print(f"  {kind}: {', '.join(sorted(classes))}")
        for clash in report.clashes:
            print(f"  not used: {clash}")
        if report.error:
            print(f"  failed: {one_line(report.error)}")
