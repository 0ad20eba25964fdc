"""The objects of a deposit in the CSV model, as the product reads them."""

from rdexfer.files import private_dir
from rdexfer.reader.manifest import read_manifest
from rdexfer.reader.records import tidy
from rdexfer.verify import Options
from rdexfer.verify.csv_batches import spool_objects
from rdexfer.verify.run import VerifyRun


def csv_records(xml, kind):
    definitions = [each for each in read_manifest(xml).definitions if each.uri == kind.csv_uri]
    with private_dir(xml.parent) as folder:
        spooled = spool_objects(
            VerifyRun(xml, Options(), xml.parent), kind, definitions, kind.properties, folder
        )
        return [record for each in spooled for record in each.read(kind, tidy).records()]
