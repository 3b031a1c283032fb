"""A row's results and checkpoints on disk. Each carries its settings, and serves only a run that has the same."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

from paper_rows import Row
from row_settings import Settings

SETTINGS_FILE = "row_settings.json"


@dataclass(frozen=True)
class Records:
    folder: Path  # of a table's results
    row: Row

    def plain_name(self, seed: int) -> str:
        return f"{self.row.name}-seed{seed}"

    def results(self) -> list[tuple[int, dict[str, Any]]]:
        """Each finished run, with its seed."""
        files = sorted(self.folder.glob(f"{self.row.name}-seed*.json"))
        return [(int(file.stem.rpartition("-seed")[2].partition("-")[0]), _read_json(file)) for file in files]

    def result_with(self, seed: int, settings: Settings) -> dict[str, Any] | None:
        found = (result for at, result in self.results() if at == seed and result.get("settings") == settings)
        return next(found, None)

    def name_for(self, seed: int, settings: Settings, checkpoints: Path) -> str:
        """For an unfinished run. It gets the plain name, unless a run with other settings has left something there."""
        plain = self.plain_name(seed)
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]
        own = f"{plain}-{digest}"
        if (self.folder / f"{plain}.json").exists() or _has_checkpoint(checkpoints / own):
            return own
        if not _has_checkpoint(checkpoints / plain):
            return plain
        stored = checkpoints / plain / SETTINGS_FILE
        return plain if stored.exists() and _read_json(stored) == settings else own


def write_json(file: Path, content: dict[str, Any]) -> None:
    """Whole or not at all, also if several processes write it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{uuid4()}")
    partial.write_text(json.dumps(content, separators=(",", ":")) + "\n")
    partial.replace(file)


def _read_json(file: Path) -> dict[str, Any]:
    try:
        return json.loads(file.read_bytes())
    except ValueError:
        raise SystemExit(f"{file} is not valid JSON. Delete it to run its row again.") from None


def _has_checkpoint(folder: Path) -> bool:
    return any(folder.glob("checkpoint-*"))
