"""A run's options in a TOML file. Its keys and types come from the command's own options."""

import difflib
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import typer

from pcovr_gpu._version import __version__
from pcovr_gpu.cli.options.declare import is_empty, takes_list
from pcovr_gpu.cli.options.paths import from_folder, split_name, to_folder
from pcovr_gpu.comma_lists import quoted_item, split_pair

Files = str | list[str]  # a path or a pattern, or the files that a shell made of one
Entry = tuple[str | None, Files]  # with the name of its source

MARK = "# Written by pcovr"
TYPED_FLAGS = "pcovr.typed_flags"  # Under this key, a context's `meta` has the flags' own values.
_MOST_BYTES = 32_000_000  # Even a list of 100,000 subjects' files is shorter.
_MOST_MESSAGE_CHARACTERS = 600
_TAKE_TABLES = ("where", "block", "missing")  # Their NAME=VALUE pairs can be a TOML table.
_NOT_WRITTEN = {"x", "more_files", "config", "out", "overwrite", "quiet", "scheduler"}
_OF_SOURCES = {  # besides the options under "File formats"
    "predictors", "exclude", "x_id_column", "x_ids", "where", "average_runs", "embedding",
    "shrinkage", "fisher_z",
}  # fmt: skip


@dataclass(eq=False)
class StudyFile:
    """The file of `--config`, if one was given, and the command line that it belongs to."""

    path: Path | None = None
    context: Any = None
    entries: list[Entry] = field(default_factory=list)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)  # each source's own options

    replaced: set[str] = field(default_factory=set)  # the options that a flag has replaced
    is_written_by_pcovr: bool = False

    def load(self) -> None:
        """Make its values the command's defaults.

        A flag replaces the file's value of its option, in the sources' tables too. A value that is
        replaced is not checked.
        """
        content = self._parsed()
        tables = content.pop("source", {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            raise ValueError("Give each source a table of its own, headed [source.NAME].")
        self._add_entries(content.pop("x", None), None)
        self.context.default_map = self._values(content, list(self._options()), "")
        of_sources = [option for option in self._options() if _may_differ_by_source(option)]
        named_by_flags = {split_name(text)[0] for text in self._flags.get("x", ())}
        for name, table in tables.items():
            self._add_entries(table.pop("x", None), name)
            is_used = "x" not in self._flags or name in named_by_flags
            place = f" in [source.{name}]"
            self.tables[name] = self._values(table, of_sources, place) if is_used else {}
            if "x" in self._flags and not is_used:
                _tell(f"--x replaces the study file's sources, so {name} is not used.")

    @property
    def _flags(self) -> dict[str, Any]:
        """The values of the flags on the command line, by the names of their options."""
        return dict(self.context.meta.get(TYPED_FLAGS, {}))

    def of_source(self, name: str | None) -> dict[str, Any]:
        """The options in the table of this source, less those that a flag replaces."""
        return self.tables.get(name or "", {})

    def as_text(self, entries: list[Entry], folder: Path) -> str:
        """The file that repeats this run from `folder`."""
        import tomli_w

        content = self._written(self.context.params, folder, says_all=False)
        tables: dict[str, dict[str, Any]] = {}
        is_all_named = all(name for name, _ in entries)
        for name, files in entries:
            if name and name not in tables:
                own = self._written(self.of_source(name), folder, says_all=True)
                tables[name] = ({"x": []} if is_all_named else {}) | own
            if name and is_all_named:
                tables[name]["x"].append(_spelt(None, files, folder))
        if not is_all_named:
            content = {"x": [_spelt(name, files, folder) for name, files in entries]} | content
        content |= {"out": "."} | ({"source": tables} if tables else {})
        line = f"pcovr {self.context.command.name} --config THIS_FILE --out NEW_FOLDER"
        return f"{MARK} {__version__}. To repeat the run: {line}\n{tomli_w.dumps(content)}"

    def _parsed(self) -> dict[str, Any]:
        """The file's TOML content, whatever its encoding and line endings."""
        assert self.path is not None
        with self.path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise ValueError(
                f"It has more than {_MOST_BYTES // 10**6} MB, so it is no study file. Data go to "
                "--x and --y."
            )
        try:
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            self.is_written_by_pcovr = text.startswith(MARK)
            return tomllib.loads(text if "\n" in text else text.replace("\r", "\n"))
        except UnicodeDecodeError:
            raise ValueError("It is not UTF-8 text. Save it as that.") from None
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"It is not valid TOML: {error}. Text needs straight quotes, and single ones if it "
                "has a backslash."
            ) from None

    def _options(self) -> Iterator[Any]:
        """The command's options that a file may hold, apart from x."""
        for option in self.context.command.params:
            if not option.hidden and option.expose_value and option.name not in ("x", "config"):
                yield option

    def _add_entries(self, given: Any, name: str | None) -> None:
        """Take the `x` of the file, or that of the source with this `name`."""
        if given is None:
            return
        if "x" not in self._flags:
            self.entries += self._entries(given, name)
        elif name is None:
            _tell(f"--x replaces the study file's x: {_shortened(_joined(given))}")

    def _entries(self, given: Any, name: str | None) -> Iterator[Entry]:
        """The sources in the value of an `x`, with their paths from the working directory."""
        assert self.path is not None
        for item in given if isinstance(given, list) else [given]:
            files = item if isinstance(item, list) else [item]
            if not files or not all(isinstance(file, str) and file for file in files):
                raise ValueError(f"x must be a path in quotes, or a list of them; got {item!r}.")
            own, first = (name, files[0]) if name else split_name(files[0], self.path.parent)
            paths = [from_folder(file, self.path.parent) for file in (first, *files[1:])]
            yield own, paths if isinstance(item, list) else paths[0]

    def _values(self, table: Mapping[str, Any], options: list[Any], where: str) -> dict[str, Any]:
        """The checked values in one TOML `table`, by the names of their `options`.

        `where` is the words for that table in messages. It is empty for the top of the file.
        """
        known = {flag[2:]: o for o in options for flag in (*o.opts, *o.secondary_opts)}
        found: dict[str, Any] = {}
        for key, given in table.items():
            flag = key.replace("_", "-")
            if (option := known.get(flag)) is None:
                raise ValueError(self._unknown(key, [*known, "x", "source"], where))
            if option.name in found:
                raise ValueError(f"{key}{where} repeats an option under its other name.")
            # A source's conditions on other columns are about its own table, and so they stay.
            keeps_some = option.name == "where" and bool(where)
            if option.name in self._flags and not keeps_some:
                self._replace(option, f"{key}{where}", given, is_of_source=bool(where))
                continue
            if self._gives_nothing(option, f"{key}{where}", given):
                continue
            try:
                value = option.process_value(self.context, self._as_typed(option, given))
            except (typer.BadParameter, ValueError) as error:
                raise ValueError(f"{key}{where}: {getattr(error, 'message', error)}") from None
            value = list(value) if option.multiple else value
            if keeps_some:
                value = self._conditions_left(value, where)
            found[option.name] = not value if f"--{flag}" in option.secondary_opts else value
        return found

    def _replace(self, option: Any, key: str, given: Any, *, is_of_source: bool) -> None:
        """Note that a flag replaces this value. Say so where the user may expect both to hold."""
        self.replaced.add(option.name)
        if is_of_source or option.multiple or (takes_list(option) and isinstance(given, list)):
            _tell(f"{option.opts[0]} replaces the study file's {key}: {_shortened(_joined(given))}")

    def _conditions_left(self, conditions: list[str], where: str) -> list[str]:
        """A source's own conditions, less those on a column that `--where` names."""

        def column_of(condition: str) -> str:
            return " ".join((split_pair(condition) or (condition,))[0].casefold().split())

        columns = set(map(column_of, self._flags.get("where", ())))
        for condition in conditions:
            if column_of(condition) in columns:
                _tell(f"--where replaces the study file's {condition}{where}.")
        return [condition for condition in conditions if column_of(condition) not in columns]

    def _gives_nothing(self, option: Any, key: str, given: Any) -> bool:
        """Whether to pass over an empty list, with a warning. Empty text is refused."""
        items = given if isinstance(given, list) else [given]
        are_empty = [isinstance(item, str) and is_empty(option, item) for item in items]
        # Earlier releases wrote an empty flag into their study files, which must keep opening.
        if given in ([], {}) or (self.is_written_by_pcovr and all(are_empty)):
            _tell(f"Warning: {key} is empty in the study file, and was ignored.")
            return True
        if any(are_empty) and not self.is_written_by_pcovr:
            raise ValueError(f"{key} is empty. Give it a value, or leave it out.")
        return False

    def _unknown(self, key: str, known: list[str], where: str) -> str:
        """The message for a `key` that is no option here, with the likeliest cure."""
        flag = key.replace("_", "-")
        if where and any(f"--{flag}" in option.opts for option in self._options()):
            return f"{key}{where} is for the whole study. Move it above the first table."
        for name, other in self.context.find_root().command.commands.items():
            if any(f"--{flag}" in option.opts for option in other.params):
                return f"{key}{where} is an option of pcovr {name}. Run that, or leave it out."
        nearest = difflib.get_close_matches(flag.lower().lstrip("-"), known, 1, 0.4)
        advice = f"Did you mean {nearest[0]}?" if nearest else "--help lists the options."
        return f"{key}{where} is no option of pcovr {self.context.command.name}. {advice}"

    def _as_typed(self, option: Any, given: Any) -> Any:
        """A value of the file as it would stand on the command line."""
        assert self.path is not None
        if isinstance(given, dict) and option.name in _TAKE_TABLES:
            signs = "=" if option.name == "where" else ""
            given = [f"{quoted_item(k, signs)}={_joined(value)}" for k, value in given.items()]
        items = given if isinstance(given, list) else [given]
        if any(isinstance(item, dict | list) for item in items):
            raise ValueError("give a value or a list of values.")
        if not option.is_flag and any(isinstance(item, bool) for item in items):
            raise ValueError("it takes a value, not true or false.")
        texts = list(map(str, items))
        if self._is_path(option, self.path.parent / _joined(texts)):
            texts = [from_folder(text, self.path.parent) for text in texts]
        return texts if option.multiple else _joined(texts)

    def _is_path(self, option: Any, value: Path) -> bool:
        """Whether the option's value is a path. That of `--rotation` is one only if it exists."""
        if option.name == "rotation":
            return os.path.isfile(value)
        return _holds_paths(self.context.command.callback.__annotations__[option.name])

    def _written(
        self, values: Mapping[str, Any], folder: Path, *, says_all: bool
    ) -> dict[str, Any]:
        """The `values` as they stand in a study file that lies in `folder`.

        A switch that is off, as it is by default, is left out unless `says_all`.
        """
        found = {}
        for option in self._options():
            value = values.get(option.name)
            is_off_as_usual = value is False and option.default is False and not says_all
            if option.name in _NOT_WRITTEN or value is None or is_off_as_usual:
                continue
            items = list(value) if option.multiple else [value]
            items = [i for i in items if not (isinstance(i, str) and is_empty(option, i))]
            if not items:
                continue
            if self._is_path(option, Path(str(value))):
                items = [to_folder(item, folder) for item in items]
            found[option.opts[0][2:]] = items if option.multiple else items[0]
        return found


def open_study_file(context: typer.Context, given: StudyFile | None) -> StudyFile:
    """Load the file of `--config`. Typer calls this before it reads the other options."""
    found = StudyFile(None if given is None else given.path, context)
    if found.path is not None and not context.resilient_parsing:
        try:
            found.load()
        except (OSError, ValueError) as error:
            raise typer.BadParameter(f"{found.path}: {_shortened(str(error))}") from None
        except RecursionError:
            message = "Its lists or tables lie too deep inside each other."
            raise typer.BadParameter(f"{found.path}: {message}") from None
    return found


def _tell(message: str) -> None:
    typer.echo(message, err=True)


def _shortened(text: str) -> str:
    """The start and the end of a text that is too long to show."""
    half = _MOST_MESSAGE_CHARACTERS // 2
    return text if len(text) <= 2 * half else f"{text[:half]} ... {text[-half:]}"


def _may_differ_by_source(option: Any) -> bool:
    """Whether the option may stand in a source's own table."""
    is_format = option.rich_help_panel == "File formats" and option.name != "skip_rows"
    return is_format or option.name in _OF_SOURCES


def _holds_paths(annotation: Any) -> bool:
    """Whether a type annotation is `Path`, or has it inside."""
    return annotation is Path or any(map(_holds_paths, get_args(annotation)))


def _joined(value: Any) -> str:
    """A TOML value as text, with commas between the items of a list."""
    if isinstance(value, dict):
        return " and ".join(f"{key}={_joined(item)}" for key, item in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _spelt(name: str | None, files: Files, folder: Path) -> Files:
    """A source as an item of `x`, with its name, in a study file that lies in `folder`."""
    first, *more = (
        to_folder(file, folder) for file in ([files] if isinstance(files, str) else files)
    )
    first = f"{name}={first}" if name else first
    return first if isinstance(files, str) else [first, *more]
