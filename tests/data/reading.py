"""Writing a file and reading it back."""

import json

from hf_flashdp.data.documents import Documents
from hf_flashdp.data.options import DataOptions
from hf_flashdp.data.sources import Source

TEMPLATE = (
    "{% for m in messages %}<{{ m.role[0] }}>{{ m.content }}.{% endfor %}{% if add_generation_prompt %}<a>{% endif %}"
)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def documents(path, unit=None, **options):
    return list(Documents(Source(str(path)), DataOptions(**options), unit))


def contents(path, unit=None, **options):
    return [document.content for document in documents(path, unit, **options)]


def read(folder, name, content, unit=None, **options):
    return contents(write(folder / name, content), unit, **options)
