"""Writing a HEPData submission, never over one that its author has edited."""

import hashlib
import re
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import yaml

from taupovm._atomic import atomic_path
from taupovm._destinations import is_ours, require_folder, require_free
from taupovm.errors import InputError

INDEX = "submission.yaml"
_TABLES = "state", "entanglement", "regions", "covariance", "regions_covariance"
_NAMES = {INDEX, "covariance.csv", *(f"{name}.yaml" for name in _TABLES)}
_STAMP = "# taupovm replaces this submission only while it matches the checksum "
# The first release left no checksum, and this comment.
_UNSTAMPED = (
    r"Spin state of tau pairs from .+? decays, by taupovm \S+ "
    r"(There is no null: the data measure every coefficient|The data cannot see .+? not a measurement)\."
    r"( Warning: .*)?"
)


def stamped(files: Mapping[str, str]) -> dict[str, str]:
    """With a checksum of all the files in the first line of the index."""
    digest = hashlib.sha256("\0".join(name + files[name] for name in sorted(files)).encode()).hexdigest()
    return {**files, INDEX: f"{_STAMP}{digest[:16]}\n{files[INDEX]}"}


def require_free_submission(out: Path) -> None:
    if _is_archive(out):
        require_free(out, _is_our_archive)
        return
    require_folder(out)
    names = {path.name for path in out.glob("*")}
    if strangers := sorted(names - _NAMES):
        raise InputError(
            f"{out} holds {strangers[0]}, which HEPData would refuse. Name a new folder or a .zip."
        )
    if names and not is_ours(out / INDEX, _is_our_folder):
        raise InputError(
            f"{out} holds a submission that is not as taupovm wrote it, so it is left alone. "
            "Name a new folder or a .zip."
        )


def write_submission(files: Mapping[str, str], out: Path) -> None:
    require_free_submission(out)
    if _is_archive(out):
        with atomic_path(out) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in files.items():
                archive.writestr(name, text)
        return
    with ExitStack() as together:
        for name, text in files.items():
            together.enter_context(atomic_path(out / name)).write_text(text, encoding="utf-8")
    for stale in _NAMES - files.keys():
        (out / stale).unlink(missing_ok=True)


def _is_archive(out: Path) -> bool:
    return out.suffix.lower() == ".zip"


def _is_our_archive(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
        return names <= _NAMES and _is_unedited({name: archive.read(name).decode() for name in names})


def _is_our_folder(index: Path) -> bool:
    return _is_unedited({path.name: path.read_text(encoding="utf-8") for path in index.parent.iterdir()})


def _is_unedited(files: dict[str, str]) -> bool:
    index = files[INDEX]
    if index.startswith(_STAMP):
        return stamped(files | {INDEX: index.partition("\n")[2]}) == files
    documents = list(yaml.safe_load_all(index))
    return (
        yaml.safe_dump_all(documents) == index
        and re.fullmatch(_UNSTAMPED, documents[0]["comment"], re.DOTALL) is not None
        and files.keys() == {INDEX, "covariance.csv", *(table["data_file"] for table in documents[1:])}
    )
