"""The `[data]` table: which files make up a data set, and how it is split."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bayesreg.errors import InputError
from bayesreg.io.files import suffix_of
from bayesreg.io.tables import read_table
from bayesreg.training.config import require_at_least

Split = Literal["training", "validation", "test"]
_SUFFIXES = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd", ".mgz", ".mgh")


@dataclass(frozen=True)
class DataSettings:
    """docs/training.md describes each key. Without images, scans are synthesised from the labels."""

    images: Path | None = None
    labels: Path | None = None
    table: Path | None = None
    cache: Path | None = None
    validation: int = 2
    test: int = 0
    spacing_mm: float = 1.0
    alignment: Literal["affine", "box", "none"] = "affine"
    shape: tuple[int, int, int] | None = None
    patch: tuple[int, int, int] | None = None
    coherent_shift: int = 8
    independent_shift: int = 2
    validation_pairs: int = 10

    def __post_init__(self) -> None:
        if (self.table is None) == (self.images is None and self.labels is None):
            raise ValueError("give either 'table', a CSV file, or the folders 'images' and 'labels' (one may do).")
        require_at_least(0, self, "validation", "test", "coherent_shift", "independent_shift")
        require_at_least(0, self, "spacing_mm", "validation_pairs", strictly=True)
        for name, sizes in (("shape", self.shape), ("patch", self.patch)):
            if sizes is not None and min(sizes) < 16:
                raise ValueError(f"'{name}' must be at least 16 voxels along each axis, not {list(sizes)}.")

    @property
    def source(self) -> Path | None:
        return self.table or self.images or self.labels


@dataclass(frozen=True)
class SubjectFiles:
    image: Path | None
    labels: Path | None

    @property
    def path(self) -> Path:
        """The file that stands for the subject."""
        path = self.image or self.labels
        assert path is not None
        return path


def list_subjects(settings: DataSettings) -> dict[Split, list[SubjectFiles]]:
    """The subjects in name order, or the table's: first training, then validation, then test."""
    subjects = _from_table(settings.table) if settings.table else _from_folders(settings.images, settings.labels)
    training = len(subjects) - settings.validation - settings.test
    if training < 0:
        raise InputError(
            f"{settings.source} holds {len(subjects)} subjects, too few for "
            f"{settings.validation} in validation and {settings.test} in test. "
            "Add subjects, or lower data.validation and data.test."
        )
    end = training + settings.validation
    return {"training": subjects[:training], "validation": subjects[training:end], "test": subjects[end:]}


def _from_folders(images: Path | None, labels: Path | None) -> list[SubjectFiles]:
    label_maps = _scans_in(labels) if labels else {}
    if images is None:
        return [SubjectFiles(None, path) for path in label_maps.values()]
    scans = _scans_in(images)
    for name, path in scans.items():
        if labels and name not in label_maps:
            raise InputError(f"{path} has no label map of the same name in {labels}. Add it, or use data.table.")
    return [SubjectFiles(path, label_maps.get(name)) for name, path in scans.items()]


def _scans_in(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Check the paths under [data]; they start at the working folder.")
    paths = [path for path in sorted(folder.iterdir()) if suffix_of(path) in _SUFFIXES and path.name[0] != "."]
    return {path.name[: -len(suffix_of(path))]: path for path in paths}


def _from_table(path: Path) -> list[SubjectFiles]:
    table = read_table(path, aliases={"images": "image", "label": "labels"})
    used = [column for column in ("image", "labels") if column in table.columns]
    if not used:
        raise InputError(f"{path} has no column named 'image' or 'labels'. Add a header row.")
    subjects = []
    for row in table:
        table.check_width(row)
        if not all(row[column] for column in used):
            raise InputError(f"{path}, line {row.line}: a path is missing. Fill in {' and '.join(used)}.")
        files = {column: path.parent / Path(row[column]).expanduser() for column in used}
        subjects.append(SubjectFiles(files.get("image"), files.get("labels")))
    return subjects
