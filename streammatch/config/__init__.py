"""The config file: its models, its loading, and the matcher that it describes."""

from streammatch.config.build import build_engine, build_specs
from streammatch.config.load import load_config
from streammatch.config.models import Config

__all__ = ["Config", "build_engine", "build_specs", "load_config"]
