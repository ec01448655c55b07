"""The driver of generating code: each thing is planned once, for its writer and its report."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from wp_common.files import require_distinct
from wp_common.folders import Changes
from wp_convert.emit.library import library_files, plan_library, require_library
from wp_convert.emit.project import plan_project, project_files, require_project_folder
from wp_convert.options import Options
from wp_convert.report import Report
from wp_convert.report.files import file_report, replanned
from wp_convert.schedule.kernel_choices import SAME_KERNEL
from wp_convert.schedule.plan import Plan, plan_file
from wp_convert.targets import BoardName


class Code(NamedTuple):
    files: dict[Path, Changes | bytes]
    reports: dict[str, Report]  # of the "library" and then the "project", as far as they differ

    @property
    def report(self) -> Report:
        return next(iter(self.reports.values()))


class Destination(NamedTuple):
    project: Path | None
    library: Path | None
    name: str | None  # of the library

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.project, self.library) if path]

    def checked(self, board: BoardName) -> Self:
        """Refuses all that can be before there is a model, and settles the name."""
        require_distinct(self.paths, [])
        if self.project:
            require_project_folder(self.project, board)
        name = require_library(self.library, self.name, board) if self.library else None
        return self._replace(name=name)


def generate(
    model: bytes,
    options: Options,
    to: Destination,
    self_test: Sequence[bytes] | None,
    converted: Report | None = None,
) -> Code:
    """`converted` is the report of the conversion that made `model`, if it is at hand."""
    files: dict[Path, Changes | bytes] = {}
    plans: dict[str, Plan] = {}
    if to.library and to.name:
        plans["library"] = plan = plan_library(model, options)
        files[to.library] = library_files(model, plan, to.library, to.name, self_test)
    if to.project:
        plans["project"] = plan = plan_project(model, options)
        files[to.project] = project_files(model, plan, to.project, self_test)
    if not plans:  # only the report is wanted
        is_firmware = options.target and options.target.board.chip
        plans["file"] = plan_file(model, options, None if is_firmware else SAME_KERNEL, True)
    reports: dict[str, Report] = {}
    for what, plan in plans.items():
        report = replanned(converted, plan) if converted else file_report(plan, model)
        if report not in reports.values():
            reports[what] = report
    return Code(files, reports)
