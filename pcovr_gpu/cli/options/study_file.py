"""Read and write a study file, which holds a run's options in TOML.

Its keys and types are those of the command's own options. A source is one set of predictors, as
one `--x` gives it. A table headed [source.NAME] holds the files and options of that source alone.
"""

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
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.comma_lists import quoted_item, split_pair

Files = str | list[str]  # A path or a pattern, or the files that a shell expanded a pattern into.
Entry = tuple[str | None, Files]  # One value of `--x`: its source's name, if any, and its files.

MARK = "# Written by pcovr"  # Every study file that pcovr writes starts with this.
TYPED_FLAGS = "pcovr.typed_flags"  # The key in `context.meta` of the command line's flags.
_MAX_FILE_BYTES = 32_000_000  # Even a list of 100,000 subjects' files is shorter.
_MAX_MESSAGE_CHARACTERS = 600  # A longer value or error is cut in the middle, to stay readable.
_UTF16_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")
_MIN_SIMILARITY = 0.4  # An option is suggested for a misspelt key if it is this alike, from 0 to 1.
# The NAME=VALUE pairs of these options can be written as a TOML table.
_OPTIONS_WITH_PAIRS = ("where", "block", "missing")
# These are not copied into a study file: they serve one run only, or are written in another form.
_OPTIONS_NOT_COPIED = {"x", "more_files", "config", "out", "overwrite", "quiet", "scheduler"}
# A source's table may hold these options, and those under the heading "File formats".
_PER_SOURCE_OPTIONS = {
    "predictors", "exclude", "x_id_column", "x_ids", "where", "average_runs", "embedding",
    "shrinkage", "fisher_z", "session",
}  # fmt: skip


@dataclass(eq=False)
class StudyFile:
    """The file of `--config`, if one was given, and the command line that it belongs to."""

    path: Path | None = None
    context: Any = None  # Typer's context, which has the command and its parsed options.
    entries: list[Entry] = field(default_factory=list)  # The sources that the file lists.
    # The options in each [source.NAME] table, by the source's name.
    source_tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    replaced_options: set[str] = field(default_factory=set)  # A flag overrides the file for these.
    is_written_by_pcovr: bool = False

    def load(self) -> None:
        """Read the file, and make its values the command's defaults.

        A flag replaces the file's value of its option, in the sources' tables too. A value that is
        replaced is not checked.
        """
        content = self._read_toml()
        tables = content.pop("source", {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            raise ValueError("Give each source a table of its own, headed [source.NAME].")
        self._add_entries(content.pop("x", None), None)
        self.context.default_map = self._checked_values(content, list(self._allowed_options()), "")
        source_options = list(filter(_may_differ_by_source, self._allowed_options()))
        named_by_flags = {split_name(text)[0] for text in self._typed_flags.get("x", ())}
        for name, table in tables.items():
            self._add_entries(table.pop("x", None), name)
            if "x" not in self._typed_flags or name in named_by_flags:
                in_table = f" in [source.{name}]"
                self.source_tables[name] = self._checked_values(table, source_options, in_table)
            else:
                self.source_tables[name] = {}
                tell(f"--x replaces the study file's sources, so {name} is not used.")

    @property
    def _typed_flags(self) -> dict[str, Any]:
        """The values of the flags on the command line, by the names of their options."""
        return dict(self.context.meta.get(TYPED_FLAGS, {}))

    def options_of_source(self, name: str | None) -> dict[str, Any]:
        """Return the options in the table of this source, less those that a flag replaces."""
        return self.source_tables.get(name or "", {})

    def as_text(self, entries: list[Entry], folder: Path) -> str:
        """Return the text of a study file that repeats this run, if it is saved in `folder`."""
        import tomli_w

        content = self._as_toml_values(self.context.params, folder, keeps_off_switches=False)
        tables: dict[str, dict[str, Any]] = {}
        # If every source has a name, its files go in its table. Otherwise one `x` lists them all.
        are_all_named = all(name for name, _ in entries)
        for name, files in entries:
            if not name:
                continue
            if name not in tables:
                options = self.options_of_source(name)
                tables[name] = {"x": []} if are_all_named else {}
                tables[name] |= self._as_toml_values(options, folder, keeps_off_switches=True)
            if are_all_named:
                tables[name]["x"].append(_as_x_item(None, files, folder))
        if not are_all_named:
            content = {"x": [_as_x_item(name, files, folder) for name, files in entries]} | content
        content["out"] = "."
        if tables:
            content["source"] = tables
        command = f"pcovr {self.context.command.name} --config THIS_FILE --out NEW_FOLDER"
        return f"{MARK} {__version__}. To repeat the run: {command}\n{tomli_w.dumps(content)}"

    def _read_toml(self) -> dict[str, Any]:
        """Read and parse the file, which may be UTF-8 or UTF-16, with any line endings."""
        assert self.path is not None
        with self.path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
        if len(raw) > _MAX_FILE_BYTES:
            raise ValueError(
                f"It has more than {_MAX_FILE_BYTES // 10**6} MB, so it is no study file. Data go "
                "to --x and --y."
            )
        try:
            text = raw.decode("utf-16" if raw.startswith(_UTF16_BYTE_ORDER_MARKS) else "utf-8-sig")
            self.is_written_by_pcovr = text.startswith(MARK)
            if "\n" not in text:  # Old Mac editors end lines with a carriage return alone.
                text = text.replace("\r", "\n")
            return tomllib.loads(text)
        except UnicodeDecodeError:
            raise ValueError("It is not UTF-8 text. Save it as that.") from None
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"It is not valid TOML: {error}. Text needs straight quotes, and single ones if it "
                "has a backslash."
            ) from None

    def _allowed_options(self) -> Iterator[Any]:
        """Yield the command's options that a file may hold, apart from x."""
        for option in self.context.command.params:
            if not option.hidden and option.expose_value and option.name not in ("x", "config"):
                yield option

    def _add_entries(self, x_value: Any, source_name: str | None) -> None:
        """Add the files under an `x` key to `entries`, unless `--x` replaces them.

        `source_name` names the table that holds the key. It is None for the top of the file.
        """
        if x_value is None:
            return
        if "x" not in self._typed_flags:
            self.entries += self._parse_x(x_value, source_name)
        elif source_name is None:
            tell(f"--x replaces the study file's x: {_shortened(_joined(x_value))}")

    def _parse_x(self, x_value: Any, source_name: str | None) -> Iterator[Entry]:
        """Yield the entries under an `x` key, with paths relative to the working directory."""
        assert self.path is not None
        for item in _as_list(x_value):
            files = _as_list(item)
            if not files or not all(isinstance(file, str) and file for file in files):
                raise ValueError(f"x must be a path in quotes, or a list of them; got {item!r}.")
            name, first_file = source_name, files[0]
            if not source_name:
                name, first_file = split_name(first_file, self.path.parent)
            paths = [from_folder(file, self.path.parent) for file in (first_file, *files[1:])]
            yield name, paths if isinstance(item, list) else paths[0]

    def _checked_values(
        self, table: Mapping[str, Any], options: list[Any], in_table: str
    ) -> dict[str, Any]:
        """Check and convert the values in one TOML `table`, and return them by option name.

        `options` are those that the table may hold. `in_table` follows a key in messages, as in
        " in [source.a]". It is empty for the top of the file.
        """
        option_of_key = {
            flag.removeprefix("--"): option
            for option in options
            for flag in (*option.opts, *option.secondary_opts)
        }
        is_source_table = bool(in_table)
        values: dict[str, Any] = {}
        for key, toml_value in table.items():
            dashed_key, label = key.replace("_", "-"), f"{key}{in_table}"
            option = option_of_key.get(dashed_key)
            if option is None:
                known_keys = [*option_of_key, "x", "source"]
                raise ValueError(self._unknown_key_message(key, known_keys, in_table))
            if option.name in values:
                raise ValueError(f"{label} repeats an option under its other name.")
            # `--where` replaces only those of a source's conditions that are on the same column.
            is_source_filter = option.name == "where" and is_source_table
            if option.name in self._typed_flags and not is_source_filter:
                self._note_replaced(option, label, toml_value, is_source_table=is_source_table)
                continue
            if self._is_ignored_as_empty(option, label, toml_value):
                continue
            try:
                value = option.process_value(self.context, self._as_flag_value(option, toml_value))
            except (typer.BadParameter, ValueError) as error:
                raise ValueError(f"{label}: {getattr(error, 'message', error)}") from None
            if option.multiple:
                value = list(value)
            if is_source_filter:
                value = self._conditions_not_replaced(value, in_table)
            if f"--{dashed_key}" in option.secondary_opts:  # no-scale = true means scale = false.
                value = not value
            values[option.name] = value
        return values

    def _note_replaced(
        self, option: Any, label: str, toml_value: Any, *, is_source_table: bool
    ) -> None:
        """Record that a flag replaces this value of the file.

        Tell the user if the value is a list or a source's own, since they may expect both to hold.
        """
        self.replaced_options.add(option.name)
        is_list = option.multiple or (takes_list(option) and isinstance(toml_value, list))
        if is_source_table or is_list:
            old_value = _shortened(_joined(toml_value))
            tell(f"{option.opts[0]} replaces the study file's {label}: {old_value}")

    def _conditions_not_replaced(self, conditions: list[str], in_table: str) -> list[str]:
        """Return a source's COLUMN=VALUE conditions, except on columns that `--where` names."""
        flagged_columns = set(map(_column_key, self._typed_flags.get("where", ())))
        kept = []
        for condition in conditions:
            if _column_key(condition) in flagged_columns:
                tell(f"--where replaces the study file's {condition}{in_table}.")
            else:
                kept.append(condition)
        return kept

    def _is_ignored_as_empty(self, option: Any, label: str, toml_value: Any) -> bool:
        """Whether a value is an empty list, which is ignored with a warning.

        Empty text is refused, unless pcovr itself wrote the file.
        """
        items = _as_list(toml_value)
        are_empty = [isinstance(item, str) and is_empty(option, item) for item in items]
        # Earlier releases wrote an empty flag into their study files, which must keep opening.
        if toml_value in ([], {}) or (self.is_written_by_pcovr and all(are_empty)):
            tell(f"Warning: {label} is empty in the study file, and was ignored.")
            return True
        if any(are_empty) and not self.is_written_by_pcovr:
            raise ValueError(f"{label} is empty. Give it a value, or leave it out.")
        return False

    def _unknown_key_message(self, key: str, known_keys: list[str], in_table: str) -> str:
        """Word the error for a `key` that is no option here, with the likeliest cure."""
        dashed_key, label = key.replace("_", "-"), f"{key}{in_table}"
        flag = f"--{dashed_key}"
        if in_table and any(flag in option.opts for option in self._allowed_options()):
            return f"{label} is for the whole study. Move it above the first table."
        for name, command in self.context.find_root().command.commands.items():
            if any(flag in option.opts for option in command.params):
                return f"{label} is an option of pcovr {name}. Run that, or leave it out."
        nearest = difflib.get_close_matches(
            dashed_key.lower().lstrip("-"), known_keys, n=1, cutoff=_MIN_SIMILARITY
        )
        advice = f"Did you mean {nearest[0]}?" if nearest else "--help lists the options."
        return f"{label} is no option of pcovr {self.context.command.name}. {advice}"

    def _as_flag_value(self, option: Any, toml_value: Any) -> Any:
        """Convert a TOML value to the text that would follow its flag on the command line.

        An option that can be repeated gets a list of such texts.
        """
        assert self.path is not None
        if isinstance(toml_value, dict) and option.name in _OPTIONS_WITH_PAIRS:
            # A column of `--where` needs quotes if its name holds an equals sign.
            separators = "=" if option.name == "where" else ""
            toml_value = [
                f"{quoted_item(name, separators)}={_joined(value)}"
                for name, value in toml_value.items()
            ]
        items = _as_list(toml_value)
        if any(isinstance(item, dict | list) for item in items):
            raise ValueError("give a value or a list of values.")
        if not option.is_flag and any(isinstance(item, bool) for item in items):
            raise ValueError("it takes a value, not true or false.")
        texts = list(map(str, items))
        if self._is_path(option, self.path.parent / _joined(texts)):
            texts = [from_folder(text, self.path.parent) for text in texts]
        return texts if option.multiple else _joined(texts)

    def _is_path(self, option: Any, value: Path) -> bool:
        """Whether the option's value is a path. For `--rotation`, the file must exist."""
        if option.name == "rotation":
            return os.path.isfile(value)
        return _holds_paths(self.context.command.callback.__annotations__[option.name])

    def _as_toml_values(
        self, values: Mapping[str, Any], folder: Path, *, keeps_off_switches: bool
    ) -> dict[str, Any]:
        """Convert options' `values` to the keys and values of a study file in `folder`.

        A switch that is off, as it is by default, is left out unless `keeps_off_switches`.
        """
        toml_values = {}
        for option in self._allowed_options():
            value = values.get(option.name)
            if option.name in _OPTIONS_NOT_COPIED or value is None:
                continue
            if value is False and option.default is False and not keeps_off_switches:
                continue
            items = list(value) if option.multiple else [value]
            items = [i for i in items if not (isinstance(i, str) and is_empty(option, i))]
            if not items:
                continue
            if self._is_path(option, Path(str(value))):
                items = [to_folder(item, folder) for item in items]
            key = option.opts[0].removeprefix("--")
            toml_values[key] = items if option.multiple else items[0]
        return toml_values


def open_study_file(context: typer.Context, parsed: StudyFile | None) -> StudyFile:
    """Load the file of `--config`. Typer calls this before it reads the other options.

    `parsed` has only the path, and is None without `--config`. A `StudyFile` is returned even then,
    since it also writes the run's own study file.
    """
    study_file = StudyFile(None if parsed is None else parsed.path, context)
    if study_file.path is not None and not context.resilient_parsing:
        try:
            study_file.load()
        except (OSError, ValueError) as error:
            raise typer.BadParameter(f"{study_file.path}: {_shortened(str(error))}") from None
        except RecursionError:
            message = "Its lists or tables lie too deep inside each other."
            raise typer.BadParameter(f"{study_file.path}: {message}") from None
    return study_file


def _column_key(condition: str) -> str:
    """Return the column of a COLUMN=VALUE condition, normalised as tables compare names."""
    from pcovr_gpu.io.tables import name_key  # This loads pandas, which `--help` must not.

    pair = split_pair(condition)
    return name_key(condition if pair is None else pair[0])


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _shortened(text: str) -> str:
    """Cut the middle out of a text that is too long to show."""
    half = _MAX_MESSAGE_CHARACTERS // 2
    return text if len(text) <= 2 * half else f"{text[:half]} ... {text[-half:]}"


def _may_differ_by_source(option: Any) -> bool:
    """Whether the option may stand in a source's own table."""
    is_format = option.rich_help_panel == "File formats" and option.name != "skip_rows"
    return is_format or option.name in _PER_SOURCE_OPTIONS


def _holds_paths(annotation: Any) -> bool:
    """Whether a type annotation is `Path`, or has it inside."""
    return annotation is Path or any(map(_holds_paths, get_args(annotation)))


def _joined(value: Any) -> str:
    """Write a TOML value as text, with commas between the items of a list."""
    if isinstance(value, dict):
        return " and ".join(f"{key}={_joined(item)}" for key, item in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _as_x_item(name: str | None, files: Files, folder: Path) -> Files:
    """Spell a source as an item of `x` in a study file in `folder`, as NAME=PATH if it is named."""
    is_one_path = isinstance(files, str)
    paths = [to_folder(file, folder) for file in _as_list(files)]
    if name:
        paths[0] = f"{name}={paths[0]}"
    return paths[0] if is_one_path else paths
