"""A problem in a file: the command line's groups and keys, as YAML. Its options go to Hydra, and its keys to each job.

It is only data. It names no code, and nothing in it is interpolated.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from dualfolio.cli.composition import text_of
from dualfolio.cli.keys import GROUPS, homes_of, option_advice
from dualfolio.errors import InputError, suggest
from dualfolio.problems.options import PATH_KEYS, option_names
from dualfolio.support import storage
from dualfolio.support.storage import FORMAT

SECTIONS = (*GROUPS, "certificate", "trainer")
ONLY_ON_THE_COMMAND_LINE = ("resume", "experiment", "example", "table", "hydra", "defaults")
FLAGS_WITH_A_VALUE = ("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp")
MOST_NODES = 5_000_000
"""Aliases within aliases could otherwise fill the memory."""


class Reader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """A date stays text, and so does a number that YAML would change: 2020.10, 010, or 1:30 in base 60."""

    def as_written(self, node: yaml.ScalarNode) -> Any:
        is_number = not node.tag.endswith("timestamp") and not re.match(r"[-+]?0\d+$|.*:|\d{4}\.10$", node.value)
        return yaml.SafeLoader.yaml_constructors[node.tag](self, node) if is_number else node.value


for kind in ("timestamp", "int", "float"):
    Reader.add_constructor(f"tag:yaml.org,2002:{kind}", Reader.as_written)


def children(node: yaml.Node, key: str) -> Iterator[tuple[str, int, yaml.Node]]:
    """Each with its dotted key and its line."""
    if isinstance(node, yaml.MappingNode):
        for name, child in node.value:
            yield f"{key}.{name.value}".lstrip("."), name.start_mark.line + 1, child
    elif isinstance(node, yaml.SequenceNode):
        yield from ((f"{key}[{index}]", child.start_mark.line + 1, child) for index, child in enumerate(node.value))


@dataclass
class ProblemFile:
    path: Path
    options: dict[str, str] = field(default_factory=dict)
    """By group."""
    values: dict[str, Any] = field(default_factory=dict)
    """By dotted key."""
    lines: dict[str, int] = field(default_factory=dict)
    """Of every key and item, however deep."""
    overridden: set[str] = field(default_factory=set)
    """The groups and keys that the command line sets."""

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[key]}: {text}")

    def read(self) -> None:
        reader = Reader(text_of(self.path))
        try:
            root = reader.get_single_node()
            if not isinstance(root, yaml.MappingNode):
                raise InputError(f"{self.path} must hold keys and values, such as  market: black_scholes")
            self.find_lines(root)
            content = reader.construct_document(root)
        except yaml.MarkedYAMLError as error:
            mark = error.context_mark or error.problem_mark
            line = f", line {mark.line + 1}" if mark else ""
            raise InputError(f"{self.path}{line}: this can't be read as YAML: {error.problem}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{self.path} can't be read as YAML: {' '.join(str(error).split())}") from None
        for key, value in content.items():
            self.add(str(key), value)

    def find_lines(self, root: yaml.Node) -> None:
        waiting = list(children(root, ""))
        for key, line, node in waiting:
            if key in self.lines:
                first, again = sorted([line, self.lines[key]])
                raise InputError(f"{self.path}, line {again}: {key} was given on line {first} already")
            self.lines[key] = line
            if key.endswith("_target_"):
                raise self.error(key, "a problem file can't name code. Put a class of your own under --config-dir.")
            if len(waiting) > MOST_NODES or len(key) > 1000:
                raise self.error(key, "the file is too large, or holds itself")
            waiting += children(node, key)

    def add(self, key: str, value: Any) -> None:
        group, _, name = key.partition(".")
        if key not in self.lines:
            raise InputError(f"{self.path} has a key that YAML reads as {key}, and that is no key of dualfolio")
        if group in ONLY_ON_THE_COMMAND_LINE:
            raise self.error(key, f"{group} belongs on the command line")
        if key == "format":
            if value not in range(1, FORMAT + 1):
                raise self.error(key, f"it has format {value!r:.20}, and this release reads up to {FORMAT}")
        elif key in SECTIONS and isinstance(value, dict):
            for own, item in value.items():
                self.add(f"{key}.{own}", item)
        elif group in GROUPS and name in ("", "option"):
            if not (isinstance(value, str) and re.fullmatch(r"[\w.-]+", value)) or group in self.options:
                raise self.error(key, option_advice(group))
            self.options[group] = value
        elif isinstance(value, str) and (name or key) in PATH_KEYS:
            self.values[key] = str(self.path.parent / storage.locate(value))
        else:
            self.values[key] = value

    def fill(self, composed: dict[str, Any]) -> None:
        """Put its keys into a job's configuration. Another option on the command line gets those that it has."""
        for key, value in self.values.items():
            group, _, name = key.rpartition(".")
            node = composed.get(group) if group else composed
            if key in self.overridden:
                continue
            if isinstance(node, dict) and name in node:
                node[name] = value
            elif group not in self.overridden:
                known = [f"{group}.{own}".lstrip(".") for own in node or () if own != "_target_"]
                raise InputError(f"There is no key {key}. {homes_of(key) or suggest(key, known)}".strip())

    def located(self, error: InputError) -> InputError:
        """With the line of the first key that it names, or of the nearest that the file has."""
        about = re.sub(r"^[\w.]*path, .*?: (?=[a-z]+\.[a-z_]+\W)", "", str(error))  # A file's key may lead another.
        for key in re.findall(r"[a-z_]\w*(?:\.[a-z_]\w*|\[\d+\])*", about):
            if any(re.match(rf"{re.escape(own)}\b", key) for own in self.overridden):
                return error
            while key not in self.lines and re.search(r"[.\[]", key):
                key = re.sub(r"(\.\w+|\[\d+\])$", "", key)
            if key in self.lines:
                return self.error(key, str(error))
        return error

    @contextlib.contextmanager
    def naming_lines(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.located(error) from None


def example_path(name: str) -> Path:
    if name not in (known := option_names("example")):
        raise InputError(f"example has no option {name!r:.60}. {suggest(name, known)}")
    return Path(str(resources.files("dualfolio.conf") / "example" / f"{name}.yaml"))


def take_problem_file(words: list[str]) -> tuple[ProblemFile | None, list[str]]:
    """The file or the example that the command line names, and the words for Hydra, with its options among them."""
    paths, rest = list[Path](), list[str]()
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("example="):
            paths += map(example_path, word.removeprefix("example=").split(","))
        elif is_a_file(word) and before not in FLAGS_WITH_A_VALUE:
            paths.append(storage.locate(word))
        else:
            rest.append(word)
    if not paths:
        return None, rest
    if len(paths) > 1:
        raise InputError("Give one problem file or example at a time. A sweep can vary any of its keys.")
    overrides = [word for word in rest if "=" in word and not word.startswith("-")]
    file = ProblemFile(paths[0], overridden={word.lstrip("+~").partition("=")[0] for word in overrides})
    file.read()
    chosen = [f"{group}={option}" for group, option in file.options.items() if group not in file.overridden]
    first = rest.index(overrides[0]) if overrides else len(rest)  # Hydra wants all overrides side by side.
    return file, [*rest[:first], *chosen, *rest[first:]]


def is_a_file(word: str) -> bool:
    """A sweep's folder may have = in its name, and an override's value may end as a file's name does."""
    return word.lower().endswith((".yaml", ".yml")) and ("=" not in word or storage.locate(word).is_file())
