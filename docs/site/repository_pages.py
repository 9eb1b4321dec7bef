"""MkDocs hooks that bring files from outside docs/ into the site.

The README becomes the home page, and each file that a page links to becomes a page under source/. So links
are written as they work in the repository. A link to a missing file is left for the strict build to report.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
#: A Markdown link to a relative path.
LINK = re.compile(r"\]\((?P<path>[^):#/\s][^):#\s]*)(?P<anchor>#[^)]*)?\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pending = ["README.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    done = set()
    while pending:
        if (path := pending.pop()) in done:
            continue
        done.add(path)
        text, linked = with_site_links(as_markdown(path), path)
        pending += linked
        if file := files.get_file_from_path(page_of(path)):
            file.content_string = text
        else:
            files.append(File.generated(config, page_of(path), content=text))
    return files


def page_of(path: str) -> str:
    """Where the site shows this path of the repository."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path.replace('.', '-')}.md"  # MkDocs passes over names that begin with a dot


def as_markdown(path: str) -> str:
    """A page as it is, a folder as the names of its files, and any other file as a block of code."""
    source = ROOT / path
    if source.is_dir():
        names = sorted(file.name for file in source.iterdir() if file.is_file())
        return f"# `{path}/`\n\n" + "".join(f"- `{name}`\n" for name in names)
    text = source.read_text(encoding="utf-8")
    if source.suffix == ".md":
        return text
    return f"# `{path}`\n\n`````{source.suffix.removeprefix('.')}\n{text}\n`````\n"


def with_site_links(text: str, path: str) -> tuple[str, list[str]]:
    """The text of `path` with its links aimed at the site's pages, and the paths that need such a page."""
    linked = []

    def aimed(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link["path"]))
        if target.startswith("..") or not (ROOT / target).exists():
            return link[0]
        if not target.startswith("docs/"):
            linked.append(target)
        page = posixpath.relpath(page_of(target), posixpath.dirname(page_of(path)) or ".")
        return f"]({page}{link['anchor'] or ''})"

    return LINK.sub(aimed, text) if path.endswith(".md") else text, linked
