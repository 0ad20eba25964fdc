"""Adds an object type to a copy of the project, in the way that CONTRIBUTING.md describes."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.rebuild.deposits import EXT, deposit, element
from tests.support import ROOT

ENTRY = """
LOCK = ObjectType(
    "lock",
    tag("ext:lock"),
    tag("ext:lock"),
    key=("id",),
    deleted_by=("id",),
    duplicate=codes.IDN_HAS_NON_UNIQUE_ID,
    properties=(
        Property("note", "ext:note", None),
        _identifier("id", "ext:id", "ext:fId"),
        _registrar("holder", "ext:holder", "ext:fHolder", codes.DOMAIN_HAS_INVALID_CLID),
    ),
)
OBJECT_TYPES = (LOCK, """
SCHEMA = f"""
<schema xmlns="http://www.w3.org/2001/XMLSchema" xmlns:rde="urn:ietf:params:xml:ns:rde-1.0"
        targetNamespace="{EXT}" elementFormDefault="qualified">
  <import namespace="urn:ietf:params:xml:ns:rde-1.0" schemaLocation="rde-1.0.xsd"/>
  <element name="lock" substitutionGroup="rde:content">
    <complexType><complexContent><extension base="rde:contentType"><sequence>
      <element name="note" type="token"/><element name="id" type="token"/>
      <element name="holder" type="token"/>
    </sequence></extension></complexContent></complexType>
  </element>
  <element name="delete" substitutionGroup="rde:delete">
    <complexType><complexContent><extension base="rde:deleteType"><sequence>
      <element name="id" type="token" maxOccurs="unbounded"/>
    </sequence></extension></complexContent></complexType>
  </element>
</schema>"""
REGISTRAR = element("rdeRegistrar:registrar", id="one", name="One")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A function that runs the changed copy."""
    copy = tmp_path_factory.mktemp("project")
    for folder in ("rdexfer", "schemas"):
        shutil.copytree(ROOT / folder, copy / folder)

    def edit(file, old, new):
        text = (copy / file).read_text()
        assert text.count(old) == 1
        (copy / file).write_text(text.replace(old, new))

    (copy / "schemas/ext.xsd").write_text(SCHEMA)
    edit("schemas/all.xsd", "</schema>", f'<import namespace="{EXT}" schemaLocation="ext.xsd"/></schema>')
    edit("rdexfer/model/namespaces.py", '    "xs":', f'    "ext": "{EXT}",\n    "xs":')
    edit("rdexfer/model/objects/table.py", "OBJECT_TYPES = (", ENTRY)

    def run(*arguments):
        command = [sys.executable, "-m", "rdexfer", *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(copy)}
        return subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True, check=False)

    return run


def locks(*ids, note="old", holder="one"):
    return "".join(element("ext:lock", note=note, id=id, holder=holder) for id in ids)


def counts(locks):
    return [("rdeRegistrar", 1), ("ext", locks)]


def test_it_is_counted_and_its_key_and_reference_are_checked(run, tmp_path):
    xml = deposit(tmp_path, 1, REGISTRAR + locks("a", "a") + locks("b", holder="two"), counts=counts(9))
    findings = json.loads(run("verify", "--json", xml).stdout)["deposits"][0]["findings"]
    errors = {each["code"]: each["object"] for each in findings if each["severity"] == "error"}
    assert (errors["RDE_IDN_HAS_NON_UNIQUE_ID"], errors["RDE_DOMAIN_HAS_INVALID_CLID"]) == (
        "lock a",
        "lock b",
    )
    assert "RDE_OBJECT_COUNT_MISMATCH" in errors


def test_it_is_replaced_deleted_and_exported(run, tmp_path):
    full = deposit(tmp_path, 1, REGISTRAR + locks("a", "b", "c"), counts=counts(3))
    diff = deposit(tmp_path, 2, locks("b", note="new"), element("ext:delete", id="a"), counts=counts(2))
    result = run("rebuild", full, diff, "--out", tmp_path / "out", "--sqlite", tmp_path / "registry.sqlite")
    assert result.returncode == 0, result.stderr
    with closing(sqlite3.connect(tmp_path / "registry.sqlite")) as database:
        rows = database.execute("SELECT id, note, holder FROM lock ORDER BY id").fetchall()
    assert rows == [("b", "new", "one"), ("c", "old", "one")]
