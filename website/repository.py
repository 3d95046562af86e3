"""MkDocs hook: files outside docs/ that a page links to become pages, so one link serves both."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".json": "json"}
_origins: dict[str, str] = {}  # For each page, the path from which its links start.


def on_files(files: Files, config: MkDocsConfig) -> Files:
    _origins.clear()
    _origins.update({file.src_uri: f"docs/{file.src_uri}" for file in files.documentation_pages()})
    waiting = ["README.md"]
    for file in files.documentation_pages():
        waiting += _targets(file.content_string, _origins[file.src_uri])
    while waiting:
        path = waiting.pop()
        uri, source = _uri(path), _ROOT / path
        if path.startswith("docs/") or uri in _origins or not source.exists():
            continue  # MkDocs reports a link to nothing.
        text = _markdown(path)
        _origins[uri] = f"{path}/" if source.is_dir() else path
        files.append(File.generated(config, uri, content=text))
        if source.is_dir() or source.suffix == ".md":
            waiting += _targets(text, _origins[uri])
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    uri = page.file.src_uri

    def moved(link: re.Match[str]) -> str:
        target = _uri(_resolved(link[0], _origins[uri]))
        return posixpath.relpath(target, posixpath.dirname(uri) or ".")

    return _LINK.sub(moved, markdown)


def _targets(markdown: str, origin: str) -> list[str]:
    return [_resolved(link, origin) for link in _LINK.findall(markdown)]


def _resolved(link: str, origin: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(origin), link))


def _uri(path: str) -> str:
    """Where a path of the repository is in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else f"repository/{path.removesuffix('.md')}.md"


def _markdown(path: str) -> str:
    source = _ROOT / path
    if source.suffix == ".md":
        return source.read_text("utf-8")
    if source.is_dir():
        names = sorted(each.name for each in source.iterdir() if each.is_file())
        body = "\n".join(f"- [{name}]({name})" for name in names)
    else:
        body = f"````{_LANGUAGES.get(source.suffix, 'text')}\n{source.read_text('utf-8')}\n````"
    return f"---\nsearch: {{exclude: true}}\n---\n\n# {path}\n\n{body}\n"
