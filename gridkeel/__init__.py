"""Gridkeel's public Python API. docs/reference/commands.md describes it."""

from controller.api import InputError, load_site, offer, plan

__all__ = ["InputError", "load_site", "offer", "plan"]
