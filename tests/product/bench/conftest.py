import base64
import io
from html.parser import HTMLParser

import pytest
from matplotlib.image import imread


class Page(HTMLParser):
    """A page as a browser would see it: its tags, their attributes, its text and its pictures."""

    def __init__(self, content):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def text(self):
        return " ".join(self.texts)

    @property
    def pictures(self):
        sources = [attrs["src"].partition(",")[2] for tag, attrs in self.tags if tag == "img"]
        return [imread(io.BytesIO(base64.b64decode(source))) for source in sources]

    @property
    def is_self_contained(self):
        links = [attrs[k] for _, attrs in self.tags for k in ("src", "href") if k in attrs]
        return all(link.startswith("data:") for link in links) and "script" not in dict(self.tags)


@pytest.fixture(scope="session")
def read_page():
    return Page
