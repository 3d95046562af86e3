"""MkDocs hook: the site needs no server and no network, also for its search."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

_HERE = Path(__file__).parent
_FETCHED = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)')


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name in ("manual.css", "search_from_disk.js"):
        files.append(File.generated(config, f"assets/{name}", abs_src_path=str(_HERE / name)))
    return files


def on_post_page(output: str, **_: Any) -> str:
    if fetched := _FETCHED.search(output):
        raise PluginError(f"A page would fetch {fetched[1]}.")
    return output


@event_priority(-100)  # After the index is written.
def on_post_build(config: MkDocsConfig) -> None:
    """A page on disk may load scripts but not read files, so index and worker become scripts."""
    site = Path(config.site_dir)
    index = (site / "search" / "search_index.json").read_text("utf-8")
    (site / "search" / "search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text("utf-8"))
    (site / "search" / "worker_source.js").write_text(f"var searchWorkerSource = {source}", "utf-8")
