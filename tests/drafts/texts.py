"""Schemas and examples, cut from the drafts' texts when a test runs."""

import re

_FILES = {
    "draft-2011": "draft-2011-registry-data-escrow-02.txt",
    "draft-2013": "draft-2013-csv-mapping-02.txt",
}


def text_of(published, draft):
    """Without the pages' heads and feet."""
    text = published(f"standards/{_FILES[draft]}").read_text().replace("\f", "")
    return re.sub(r"(?m)^(Internet-Draft .*|.*\[Page \d+\])$", "", text)


def schemas(published, draft):
    found = re.findall(r"(?s)<schema targetNamespace.*?</schema>", text_of(published, draft))
    return {re.search(r'ns:([\w.-]+)"', text)[1] + ".xsd": text for text in found}


def elements(published, draft, name):
    """Each whole example of the element."""
    return re.findall(
        rf"(?s)<{name}(?: \w+=\"[\w-]+\")?>\s*<(?:(?!\.\.\.).)*?</{name}>", text_of(published, draft)
    )
