"""Writing results to a folder, with one self-contained HTML report."""

from macgym_lab.report.comparison import COMPARISON_FILES, save_comparison
from macgym_lab.report.page import Section, render
from macgym_lab.report.studies import save_studies

__all__ = ["COMPARISON_FILES", "Section", "render", "save_comparison", "save_studies"]
