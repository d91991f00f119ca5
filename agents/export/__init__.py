"""Schedulers and their law as files for another simulator, which needs no macgym to use them."""

from agents.export.files import export_files

__all__ = ["export_files"]
