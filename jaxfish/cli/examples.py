"""The examples that the manual uses, for someone who has installed jaxfish without its source."""

from pathlib import Path

from jaxfish.errors import InputError
from jaxfish.storage.writing import write_text

_PACKAGE = Path(__file__).parents[1]
_KINDS = (".csv", ".toml", ".py", ".sh")


def copy_examples(folder: Path) -> int:
    """Returns how many files were written. One that is there already, edited or not, stays."""
    source = _PACKAGE / "examples"  # in a wheel; in a checkout they lie beside the package
    source = source if source.is_dir() else _PACKAGE.parent / "examples"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"'{folder}' is a file. Move it, or name another folder with --out.")
    names = [path.relative_to(source) for path in source.rglob("*") if path.suffix in _KINDS]
    missing = [x for x in names if "results" not in x.parts and not (folder / x).exists()]
    for name in missing:
        write_text(folder / name, (source / name).read_text(encoding="utf-8"))
    return len(missing)
