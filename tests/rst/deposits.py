"""Sample deposits that pass ICANN's suite, and ways to spoil them."""

import csv
import re

from rdexfer.sample import SampleRegistry
from tests.support.world import rdexfer

URN = "urn:ietf:params:xml:ns:{}-1.0"
LISTS = {
    "repository-ids": "EXAMPLE\n",
    "registrar-ids": "".join(f"{gurid}\n" for gurid in range(9000, 9020)),
    "epp-extensions": "urn:ietf:params:xml:ns:launch-1.0\n",
    "idn-tables": "de\nes\n",
}


def list_files(folder, **changed):
    files = {name: folder / f"{name}.txt" for name in LISTS}
    for name, file in files.items():
        file.write_text(changed.get(name.replace("-", "_"), LISTS[name]))
    return files


def flags(folder, data="maximum", host="objects", **lists):
    """All that the profile can be told."""
    named = (part for name, file in list_files(folder, **lists).items() for part in (f"--{name}", file))
    return ["--profile", "icann-rst", "--data-model", data, "--host-model", host, *named]


def statuses(deposit):
    return {int(case["id"][4:]): case["status"] for case in deposit["cases"]}


def numbers(deposit, status):
    return [number for number, found in statuses(deposit).items() if found == status]


def failures(deposit):
    return {code for case in deposit["cases"] for code in case["codes"]}


def reasons(deposit, number):
    return " ".join(deposit["cases"][number - 1]["reasons"])


class Deposit:
    def __init__(self, folder, model="xml", **options):
        self.folder, self.model = folder, model
        self.xml = SampleRegistry("example", **{"domains": 30, "model": model} | options).write(folder)
        self.xml.write_text(re.sub(r' cksum="\w+"', "", self.xml.read_text()))
        self.inputs = {}

    def told(self, **inputs):
        self.inputs |= inputs
        return self

    def sub(self, old, new, count=1):
        text, made = re.subn(old, new, self.xml.read_text(), count=count)
        assert made, old
        self.xml.write_text(text)
        return self

    def element(self, name, value, nth=0):
        """Change the text of an element, or take it out with None."""
        text = self.xml.read_text()
        found = list(re.finditer(rf"(<{name}(?: [^>]*)?>)[^<]*(</{name}>)", text))[nth]
        new = "" if value is None else found[1] + value + found[2]
        self.xml.write_text(text[: found.start()] + new + text[found.end() :])
        return self

    def table(self, name):
        return self.xml.with_name(f"{self.xml.stem}_{name}.csv")

    def rows(self, name, change):
        with self.table(name).open(newline="") as file:
            rows = change(list(csv.reader(file)))
        with self.table(name).open("w", newline="") as file:
            csv.writer(file).writerows(rows)
        return self

    def cell(self, name, field, value, nth=0):
        fields = re.search(rf'name="{name}">\s*<rdeCsv:fields>(.*)</rdeCsv:fields>', self.xml.read_text())[1]
        column = {name: i for i, name in enumerate(re.findall(r"<\w+:(\w+)", fields))}[field]

        def change(rows):
            rows[nth][column] = value
            return rows

        return self.rows(name, change)

    def set(self, element, cell, value, nth=0):
        """In whichever model. `cell` is a table and a field; a `value` of None leaves it out."""
        if self.model == "xml":
            return self.element(element, value, nth)
        return self.cell(*cell.split(), value or "", nth)

    def count(self, stem, change):
        uri = URN.format(stem if stem.startswith(("rde", "csv")) else self.model.replace("xml", "rde") + stem)
        return self.sub(rf'(count uri="{uri}">)(\d+)', lambda m: f"{m[1]}{change(int(m[2]))}")

    def repeat(self, stem, table, old="", new=""):
        """The first object of a kind once more, perhaps with a change."""
        if self.model == "xml":
            self.sub(rf"(?m)^<rde{stem}:.*\n", lambda m: m[0] + re.sub(old, new, m[0], count=1))
        else:
            self.rows(table, lambda rows: [*rows, re.sub(old, new, "\t".join(rows[0]), count=1).split("\t")])
        return self.count(stem, lambda n: n + 1)

    def without(self, stem):
        """No objects of a kind, and no word of them in the menu or header."""
        self.sub(rf"(?m)^<rde(:objURI>|Header:count).*(rde|csv){stem}-1.0.*\n", "", 0)
        return self.sub(rf"(?m)^<rde{stem}:.*\n|<csv{stem}:contents>(?s:.*?)</csv{stem}:contents>", "", 0)

    def add(self, text):
        return self.sub("</rde:contents>", lambda m: text + m[0])

    def verify(self, *options, expect=None):
        """The deposit's part of the JSON."""
        options = options or flags(self.folder, **self.inputs)
        done = rdexfer("verify", self.xml, "--json", *options, expect=expect)
        [deposit] = done.json["deposits"]
        assert done.status == (0 if done.json["ok"] else 1)
        return deposit


def policy(element, scope="//rde:deposit/rde:contents/rdeDomain:domain"):
    return f'<rdePolicy:policy scope="{scope}" element="{element}"/>'
