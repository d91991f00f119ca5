"""Lets MkDocs build pages that are written to be read in the repository.

The README becomes the home page, and each file or folder that a page links to gets a page.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"\]\((?!\w+://)([\w./-]+)(?=[)#])")
_NAMED_BLOCK = re.compile(r"(?m)^```(\w+) (\S+)$")


def _target(folder, link):
    return (folder / link).resolve().relative_to(ROOT.resolve()).as_posix()


def _address(target):
    if target == "README.md":
        return "index.md"
    return target.removeprefix("docs/") if _is_page(target) else f"source/{target}.md"


def _is_page(target):
    return target.startswith("docs/") and not target.endswith(".py")


def _listing(path):
    language = {".py": "python", ".toml": "toml"}.get(path.suffix, "text")
    return f'````{language} title="{path.name}"\n{path.read_text("utf-8")}````\n'


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    linked = {
        _target(page.parent, link)
        for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
        for link in _LINK.findall(page.read_text("utf-8"))
    }
    for target in sorted(linked - {"README.md"}):
        path = ROOT / target
        if path.exists() and not _is_page(target):
            shown = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
            page = f"# {target}\n\n" + "\n".join(map(_listing, shown))
            files.append(File.generated(config, _address(target), content=page))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"
    markdown = _LINK.sub(lambda link: f"]({_address(_target(folder, link[1]))}", markdown)
    return _NAMED_BLOCK.sub(r'```\1 title="\2"', markdown)
