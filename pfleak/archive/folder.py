"""The output folder: claiming it, checking it against the scan that it holds, and filling it."""

import json
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from pfleak import __version__
from pfleak.archive.cache import FORMAT_VERSION
from pfleak.archive.inputs import ArchivedLine
from pfleak.archive.lock import locked
from pfleak.archive.spreadsheets import write_csv, write_workbook
from pfleak.archive.stages import LineScan, overall_verdict
from pfleak.errors import SettingError
from pfleak.files import read_manifest, write_text
from pfleak.pipeline.pipeline import Pipeline

_FORMAT = "pfleak scan"
_MANIFEST, _WORKBOOK, _MAP, _REPORT = "scan.json", "tables.xlsx", "leaks.geojson", "report.html"
# What a write leaves behind if the process is killed in the middle of it.
_DRAFT = re.compile(r"\.[0-9a-f]{8}\..+\.(json|csv|xlsx|geojson|html)")
_OVERWRITE = "Give another output folder, or replace that scan with overwrite=True (--overwrite)."


class Folder:
    """A scan's folder. `cache` holds finished work, and `store` the samples while a scan is under way."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cache, self.store, self.results = path / "cache", path / "cache" / "chunks", path / "results"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder a scan's, unless it holds something else, and keep other scans out of it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if (self.path / _MANIFEST).exists():
                self._manifest()
            elif all(_DRAFT.fullmatch(path.name) for path in self.path.iterdir()):
                self._write_manifest({"complete": False})
            else:
                raise SettingError(f"{self.path}: the folder is not a scan's. Give a new or empty one.")
            self.store.mkdir(parents=True, exist_ok=True)
            (self.cache / "lock").touch()
        except OSError as error:
            raise SettingError(
                f"{self.path}: cannot hold a scan: {error.strerror}. Give a new folder."
            ) from None
        with self._lock():
            try:
                yield
            finally:
                # A scan of format 1 that was killed has left its chunks under the other name.
                for folder in (self.store, self.cache / "spool"):
                    shutil.rmtree(folder, ignore_errors=True)

    def compare(self, lines: Sequence[ArchivedLine], settings: Mapping[str, Any]) -> list[str]:
        """Refuse to replace a scan that this one does not extend. Returns a warning for each changed file."""
        manifest = self._manifest()
        if "lines" not in manifest:
            return []
        try:
            before = dict(manifest["settings"])
            scanned = {
                n: (Pipeline.from_dict(e["pipeline"]), dict(e["files"])) for n, e in manifest["lines"].items()
            }
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise SettingError(f"{self.path / _MANIFEST}: it is damaged ({error!r}). {_OVERWRITE}") from None
        for name in sorted(before.keys() | settings.keys()):
            if before.get(name) != settings.get(name):
                raise self._refusal(f"with {name}={before.get(name)!r}, which is now {settings.get(name)!r}")
        given = {line.name: line for line in lines}
        warnings = []
        for name, (pipeline, files) in scanned.items():
            if name not in given:
                raise self._refusal(f"of the line {name!r}, which is not given now")
            was, now = pipeline.to_dict(), given[name].pipeline.to_dict()
            if changed := [key for key in was | now if was.get(key) != now.get(key)]:
                raise self._refusal(f"with other settings in the pipeline {name!r} ({', '.join(changed)})")
            warnings += self._changed_files(given[name], files)
        return warnings

    def known_events(self) -> list[dict[str, Any]]:
        """The rows that the last scan here was given."""
        return list(self._manifest().get("known_events", []))

    def fill(
        self,
        scans: Sequence[LineScan],
        tables: Mapping[str, pd.DataFrame],
        settings: Mapping[str, Any],
        known: Sequence[Mapping[str, Any]],
        excel: bool,
    ) -> None:
        """Write the findings. The manifest says "complete" only while all the files belong together."""
        from pfleak.report.scan import scan_geojson, scan_page

        lines = {scanned.line.name: _description(scanned) for scanned in scans}
        manifest: dict[str, Any] = {"verdict": overall_verdict(scans), "settings": settings, "lines": lines}
        manifest |= {"known_events": known} if known else {}
        report, features = scan_page(scans, tables, settings), scan_geojson(scans, tables["leaks"])
        self._write_manifest({"complete": False, **manifest})
        self._write_results(scans)
        self._write_calibrations(scans)
        for name, table in tables.items():
            write_csv(table, self.path / f"{name}.csv")
        if excel or (self.path / _WORKBOOK).exists():
            about = pd.DataFrame(
                [{"format": _FORMAT, "format_version": FORMAT_VERSION, "units": "SI: m, s, m³"}]
            )
            write_workbook({**tables, "about": about}, self.path / _WORKBOOK)
        if features:
            write_text(self.path / _MAP, json.dumps(features, indent=1) + "\n")
        else:
            (self.path / _MAP).unlink(missing_ok=True)
        write_text(self.path / _REPORT, report)
        self._write_manifest({"complete": True, **manifest})
        for path in [*self.path.iterdir(), *self.results.iterdir()]:
            if _DRAFT.fullmatch(path.name):
                path.unlink()

    def _write_results(self, scans: Sequence[LineScan]) -> None:
        self.results.mkdir(exist_ok=True)
        stale = set(self.results.glob("leak-[0-9][0-9][0-9][0-9]*.json"))
        for number, result in enumerate((result for scanned in scans for result in scanned.results), 1):
            path = self.results / f"leak-{number:04}.json"
            result.save(path)
            stale.discard(path)
        for path in stale:
            path.unlink()

    def _write_calibrations(self, scans: Sequence[LineScan]) -> None:
        """A line's name may be no file's, so several lines' are numbered in the order of the manifest."""
        stale = set(self.path.glob("calibration*.json"))
        for number, scanned in enumerate(scans, 1):
            if scanned.calibration:
                path = self.path / f"calibration{f'-{number}' * (len(scans) > 1)}.json"
                scanned.calibration.save(path)
                stale.discard(path)
        for path in (path for path in stale if re.fullmatch(r"calibration(-\d+)?", path.stem)):
            path.unlink()

    def _changed_files(self, line: ArchivedLine, scanned: Mapping[str, str]) -> list[str]:
        """Files are known by their content first, so that an archive may be moved or renamed."""
        checksums = {source.checksum for source in line.sources}
        names = {PurePosixPath(source.name).name for source in line.sources}
        changed = [name for name, checksum in scanned.items() if checksum not in checksums]
        if gone := [name for name in changed if PurePosixPath(name).name not in names]:
            others = f" and {len(gone) - 1} more" if len(gone) > 1 else ""
            raise self._refusal(
                f"of {gone[0]}{others}, not given now. To extend it, give the earlier files too"
            )
        return [f"{name} has changed since the last scan, and was read again." for name in changed]

    def _refusal(self, difference: str) -> SettingError:
        return SettingError(f"{self.path} holds a scan {difference}. {_OVERWRITE}")

    def _lock(self) -> ExitStack:
        return locked(self.cache / "lock", f"{self.path}: another scan is writing there. Wait for it.")

    def _manifest(self) -> dict[str, Any]:
        path = self.path / _MANIFEST
        refusal = f"{path}: it is damaged, or not a scan's. Give a new or empty output folder."
        # Earlier formats differ only in their findings and their cache, which a scan writes afresh.
        return read_manifest(path, _FORMAT, FORMAT_VERSION, refusal)

    def _write_manifest(self, content: Mapping[str, Any]) -> None:
        head = {"format": _FORMAT, "format_version": FORMAT_VERSION, "pfleak": __version__}
        write_text(self.path / _MANIFEST, json.dumps(head | dict(content), indent=1) + "\n")


def _description(scanned: LineScan) -> dict[str, Any]:
    line = scanned.line
    files = {source.name: source.checksum for source in line.sources if source.checksum and source.chunks}
    return {
        "pipeline": line.pipeline.to_dict(),
        "files": files,
        "verdict": scanned.verdict,
        "unwatched_hours": scanned.unwatched_hours,
    }
