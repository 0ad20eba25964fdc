"""Gives a registry a long past quickly, by copying its one export and that export's ledger row."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from rdexfer.ledger import deposits, exports, sent_deposits
from rdexfer.model.envelope import DepositType
from rdexfer.registry.scanning import export_stamp
from rdexfer.ryde.bundle import content_sha256


def add_past(world, days):
    """Add a sent deposit for each of `days` earlier days: a FULL a week, and DIFFs."""
    with world.registry.context() as context, context.ledger.write() as db:
        [export], [deposit] = exports.list_all(db), sent_deposits.of_tld(db, "example")
        text = Path(export.path).read_text()
        for back in range(1, days + 1):
            watermark = export.watermark - timedelta(days=back)
            day, type = watermark.date(), "diff" if back % 7 else "full"
            id, prev_id = f"P{back}", f"P{back + 1}" if type == "diff" else None
            name = f"example_{day}_{type}_S1_R0"
            xml = world.export / f"{name}.xml"
            xml.write_text(text.replace(str(export.date), str(day)))
            kind = DepositType(type.upper())
            envelope = replace(export.envelope, type=kind, id=id, prev_id=prev_id, watermark=watermark)
            stamp, sha256 = export_stamp(xml, envelope), content_sha256(xml, envelope)
            exports.note(db, exports.Export(str(xml), stamp, "example", type, envelope, sha256, stamp, 1))
            identity = {"key": f"example/{name}", "name": name, "date": day, "type": type}
            contents = {
                "deposit_id": id,
                "prev_id": prev_id,
                "watermark": watermark,
                "content_sha256": sha256,
            }
            deposits.save(db, replace(deposit, **identity, **contents, stored=False, report=None))
