"""Hydra's side of reading a configuration: files as Windows saves them, and errors in plain words."""

import codecs
import datetime
import hashlib
import io
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dualfolio.cli.keys import GROUPS, homes_of, option_advice
from dualfolio.errors import InputError, nearest, suggest
from dualfolio.problems.options import options_of
from dualfolio.support import storage

ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError)


def text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
        return data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from None
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}") from None


def load_config(self: ConfigSource, config_path: str) -> ConfigResult:
    """Hydra's own reader fails on UTF-16, and lets a byte-order mark hide `# @package`."""
    path = Path(self.path, self._normalize_file_name(config_path))
    text = text_of(path)
    try:
        config = OmegaConf.load(io.StringIO(text, newline=None))
    except ERRORS as error:
        raise InputError(f"{path} can't be read as YAML: {' '.join(str(error).split())}") from None
    return ConfigResult(self.provider, f"file://{self.path}", config, self._get_header_dict(text[:512]))


def new_folder(resume: Any = None) -> str:
    now = datetime.datetime.now()
    return (
        str(storage.locate(str(resume))) if resume else f"outputs/{now:%Y-%m-%d}/{now:%H-%M-%S}-{uuid.uuid4().hex[:6]}"
    )


def job_folder(overrides: str) -> str:
    """A job's overrides as one folder's name. Where they can't be that as they are, a digest stands for them."""
    if len(overrides.encode()) <= 255 and not re.search(r"[/\\]", overrides):
        return overrides
    start = re.sub(r"[^\w=,.-]", "_", overrides, flags=re.ASCII)[:80]
    return f"{start}-{hashlib.sha256(overrides.encode()).hexdigest()[:16]}"


def as_written(word: str) -> str:
    """An override of a date or a path, quoted where Hydra would read 2020.10 as 2020.1, or leave ~ unexpanded."""
    key, _, value = word.partition("=")
    if not key.endswith(("start", "end", "sheet", "path", ".dir", "resume", "flows")):
        return word
    if re.fullmatch(r"\d{4}\.\d+(,\d{4}\.\d+)*", value):
        return f"{key}={','.join(map(repr, value.split(',')))}"
    if home := re.fullmatch(r"""(['"]?)(~[^'",]*)\1""", value):
        return f"{key}='{storage.locate(home[2])}'"
    return word


Plugins.instance()  # Registers the reader that the next line mends.
SourcesRegistry.instance().resolve("file").load_config = load_config  # type: ignore[method-assign]
OmegaConf.register_new_resolver("job_folder", job_folder, replace=True)
OmegaConf.register_new_resolver("new_folder", new_folder, replace=True, use_cache=True)


def known_keys(parent: str) -> list[str]:
    """The keys under `parent`, with the options that the command line chose."""
    chosen = [word.split(",")[0] for word in sys.argv[1:] if word.partition("=")[0] in GROUPS]
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module("dualfolio.conf", version_base="1.3"):
            config = hydra.compose("config", chosen)
        node = OmegaConf.select(config, parent) if parent else config
    except ERRORS:
        return []
    return [f"{parent}.{key!s}".lstrip(".") for key in node] if OmegaConf.is_dict(node) else []


def advice_on_key(key: str) -> str:
    """The option that has this key, or else the nearest keys, or else the options that its group could have."""
    group = key.rpartition(".")[0]
    known = known_keys(group)
    if homes := homes_of(key):
        return homes
    if group in GROUPS and not known:
        every = {f"{group}.{name}": option for option, names in options_of(group).items() for name in names}
        near = nearest(key, every)
        return f"Did you mean {near[0]}, with {group}={every[near[0]]}?" if near else option_advice(group)
    return suggest(key, known)


def explain(error: Exception) -> str:
    message = str(error).strip()
    if isinstance(error.__cause__, InputError):
        return str(error.__cause__)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        extras = " The joblib and slurm extras add launchers." if group == "hydra/launcher" else ""
        is_value = group in GROUPS and ("." in option or not nearest(option, error.options))
        advice = option_advice(group) if is_value else suggest(option, error.options)
        return f"{group} has no option {option!r}. {advice}{extras}"
    if isinstance(error, OverrideParseException):
        return f"Can't read {str(error.override)!r:.100}. Write key=value, and quote odd text: \"key='a (b).csv'\"."
    if match := re.match(r"Could not override '([^']+)'", message):
        return f"There is no key {match[1]}. {advice_on_key(match[1])}".strip()
    if match := re.search(r"Ambiguous value for argument '(.*)'", message):
        return (
            f"{match[1]:.100} has a comma, which separates a sweep's values. Write a number as 120000 or 0.5, and a "
            "list as [1,2]. For a sweep, add -m."
        )
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(line.strip() for line in message.split("\n\n")[0].splitlines()[:4])
