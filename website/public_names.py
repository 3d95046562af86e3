"""MkDocs hook: the reference shows no name that docs/api.md doesn't make public."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError


def on_page_content(content: str, config: MkDocsConfig, **_: Any) -> str:
    # For the methods of Task, api.md points to own-task.md.
    pages = (Path(config.docs_dir, name) for name in ("api.md", "own-task.md"))
    listed = "".join(page.read_text("utf-8") for page in pages)
    shown = re.findall(r'<h\d id="qornn_torch[\w.]*\.(\w+)" class="doc doc-heading"', content)
    if unlisted := [name for name in shown if not re.search(rf"[`.]{name}\b", listed)]:
        raise PluginError(f"The reference shows names that are not public: {', '.join(unlisted)}.")
    return content
