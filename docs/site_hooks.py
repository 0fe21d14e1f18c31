"""Hooks of the site's build."""

import re


def on_page_content(html, **_):
    """GitHub needs a bar escaped in a table's code, and Python-Markdown keeps the backslash."""
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
