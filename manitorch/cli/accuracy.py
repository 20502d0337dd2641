"""``manitorch match`` on labelled folders: how many of its answers are right."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from manitorch.cli.formats import Row


def accuracy_line(rows: list[Row], class_names: Sequence[str]) -> str | None:
    """The accuracy on the files whose folder is named after a class, if there are any.

    A bank of one class is always right, so it has none.
    """
    folders = {file: _folder_name(Path(file)) for file in {str(row["file"]) for row in rows}}
    pairs = [(folders[str(row["file"])], str(row["class"])) for row in rows]
    labelled = [(truth, answer) for truth, answer in pairs if truth in class_names]
    if not labelled or len(class_names) < 2:
        return None
    mistakes = Counter((truth, answer) for truth, answer in labelled if truth != answer)
    right = len(labelled) - mistakes.total()
    line = f"accuracy {right / len(labelled):.1%} ({right} of {len(labelled)})"
    if mistakes:
        (truth, answer), count = mistakes.most_common(1)[0]
        line += f"; the most common mistake is {truth!r} taken for {answer!r} ({count})"
    if len(labelled) < len(rows):
        line += f"; not counting {len(rows) - len(labelled)} in folders that are no class"
    return line


def _folder_name(file: Path) -> str:
    """As ``fit`` names a class: a linked file is labelled by where the link lies."""
    return file.parent.name if file.parent.name not in ("", "..") else file.parent.resolve().name
