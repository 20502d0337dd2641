"""``manitorch fit --pattern``: which image shows each class upright."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from manitorch.io.files import existing_path, folders_in, images_in

_FORMS = "name each file after its class, or give --pattern CLASS=FILE"

# The class that an argument names, if any, and an image.
_Choice = tuple[str | None, Path]


def pattern_files(arguments: Sequence[str], names: list[str]) -> list[Path]:
    """The pattern of each class, from the values of every ``--pattern``."""
    if len(names) == 1:
        arguments = arguments[-1:]  # as with any other flag, the last one counts
    choices = [choice for argument in arguments for choice in _choices(argument, names)]
    if len(names) == len(choices) == 1:
        return [choices[0][1]]
    choices = [(name or _class_of(path, names), path) for name, path in choices]
    # Files that tell no class are in the order of the classes, unless another contradicts that.
    if len(choices) == len(names) and all(
        name in (None, expected) for (name, _), expected in zip(choices, names, strict=True)
    ):
        return [path for _, path in choices]
    return _one_for_each(choices, names)


def _choices(argument: str, names: list[str]) -> Iterator[_Choice]:
    """The images of one argument, which is ``FILE``, ``FOLDER`` or ``CLASS=`` before either."""
    if "=" in argument and not Path(argument).expanduser().exists():
        # The name of a class or of a file may itself hold the sign.
        prefixes = [name for name in names if argument.startswith(f"{name}=")]
        if prefixes:
            name = max(prefixes, key=len)
            if argument == f"{name}=":
                raise ValueError(f"--pattern {argument} names no file")
            yield name, _first_image(existing_path(argument[len(name) + 1 :]))
            return
        name, _, file = argument.partition("=")
        if Path(file).expanduser().exists():
            raise ValueError(f"--pattern {argument} names no class; {_listing(names)}")
    path = existing_path(argument)
    if not path.is_dir():
        yield None, path
        return
    files = images_in(path)
    own_class = _class_named(path.resolve().name, names)
    entries = [(file.stem, file) for file in files]
    entries += [
        (folder.name, images[0]) for folder in folders_in(path) if (images := images_in(folder))
    ]
    named = [(found, file) for text, file in entries if (found := _class_in(text, names))]
    if own_class and files:
        yield own_class, files[0]
    elif named:
        yield from named  # the folder may hold the patterns of other classes too
    elif len(names) == 1:
        yield None, _first_image(path)
    else:
        raise ValueError(
            f"--pattern {path} holds no image or subfolder that is named after a class; "
            f"{_listing(names)}"
        )


def _first_image(path: Path) -> Path:
    if not path.is_dir():
        return path
    if files := images_in(path, required=True):
        return files[0]
    raise ValueError(f"--pattern {path} holds no images")


def _class_named(text: str, names: list[str]) -> str | None:
    """The class of this name, or else the only one that differs from it just in letter case."""
    if text in names:
        return text
    alike = [name for name in names if name.casefold() == text.casefold()]
    return alike[0] if len(alike) == 1 else None


def _class_of(path: Path, names: list[str]) -> str | None:
    """By its folder first, since ``digits/7/0.png`` is a 7, and then by its name."""
    return _class_named(path.absolute().parent.name, names) or _class_in(path.stem, names)


def _class_in(stem: str, names: list[str]) -> str | None:
    """The class of this name, or the only one that is part of it, as in ``upright_bolt``."""
    if name := _class_named(stem, names):
        return name

    def words(text: str) -> str:
        spaced = "".join(letter if letter.isalnum() else " " for letter in text.casefold())
        return f" {' '.join(spaced.split())} "

    found = [name for name in names if words(name) in words(stem)]
    longest = max(found, key=len, default="")
    return longest if found and all(words(name) in words(longest) for name in found) else None


def _one_for_each(choices: list[_Choice], names: list[str]) -> list[Path]:
    files: dict[str, Path] = {}
    for name, path in choices:
        if name is None:
            raise ValueError(
                f"cannot tell the class of --pattern {path}; {_FORMS}; {_listing(names)}"
            )
        if name in files:
            raise ValueError(f"--pattern gives class {name!r} twice: {files[name]} and {path}")
        files[name] = path
    if missing := [name for name in names if name not in files]:
        raise ValueError(
            f"--pattern is missing for {', '.join(map(repr, missing))}; give one for every class"
        )
    return [files[name] for name in names]


def _listing(names: list[str]) -> str:
    return f"the classes are {', '.join(map(repr, names))}"
