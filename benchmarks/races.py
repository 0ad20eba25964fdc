"""Each race yields, for one round, our cost and then our peer's."""

import os
import shutil
import sys
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.measure import Cost, measure, measure_daemon
from rdexfer.sample import SampleRegistry
from tests.support import ROOT, need
from tests.support.sshd import Sshd

RDEXFER = Path(sys.executable).with_name("rdexfer")
MODELS = "xml", "csv"
XMLLINT = "`xmllint` on the XML"
DAILY_CHANGE = 0.01
UPLOAD = """
import sys; from pathlib import Path; from rdexfer.config import load; from rdexfer.transport import connect
with connect(load(Path(sys.argv[1])).destinations["escrow"]) as remote:
    remote.upload(Path(sys.argv[2]), "upload")
"""


@dataclass(frozen=True)
class Result:
    work: str
    peer: str
    ours: Cost
    theirs: Cost | None
    sizes: tuple[int, int] | None = None  # of what each wrote


@dataclass(eq=False)
class Races:
    world: object
    exports: Path
    domains: int
    with_peers: bool

    @cache  # noqa: B019 - there is one instance, for the life of the process
    def week(self, model):
        """A FULL and six DIFFs, kept for the next run."""
        folder = self.exports / f"{model}-{self.domains}"
        if len(list(folder.glob("*.xml"))) < 7:
            print(f"Writing {folder}", file=sys.stderr)
            registry = SampleRegistry("example", domains=self.domains, model=model)
            for type in "FULL", *["DIFF"] * 6:
                registry.write(folder, type)
                registry.advance(DAILY_CHANGE)
        return sorted(folder.glob("*.xml"))

    def empty(self, name):
        shutil.rmtree(folder := self.world.folder / name, ignore_errors=True)
        folder.mkdir(parents=True)
        return folder

    def stock(self, script, home, cwd):
        if not self.with_peers:
            return None
        script = f'gpg() {{ command gpg --batch --yes --quiet --trust-model always "$@"; }}; {script}'
        return measure("bash", "-eo", "pipefail", "-c", script, cwd=cwd, env=os.environ | {"GNUPGHOME": home})

    def _seal(self, xml, out, compression="fast"):
        self.world.registry.configure(registry={"compression": compression})
        return measure(RDEXFER, "seal", xml, "--no-verify", "-c", self.world.registry.config, "--out", out)

    def seal(self):
        full, keys, theirs = self.week("xml")[0], self.world.keys, self.empty("theirs")
        encrypt = f"gpg --compress-algo zip -r {keys.agent.key} -o x.ryde -e"
        script = f"tar -C '{full.parent}' -c {full.name} | {encrypt}; gpg -o x.sig -b x.ryde"
        peer = self.stock(script, keys.registry.path, theirs)
        works = {"seal": "fast"}
        if self.with_peers:  # this row is about its size beside gpg's
            works['seal, `compression = "small"`'] = "small"
        for work, compression in works.items():
            ours = self._seal(full, out := self.empty("ours"), compression)
            sizes = tuple(sum(file.stat().st_size for file in f.glob("*.ryde")) for f in (out, theirs))
            yield Result(work, "`tar`, `gpg -e`, `gpg -b`", ours, peer, sizes)

    def open(self):
        self._seal(self.week("xml")[0], sealed := self.empty("ours"))
        [ryde] = sealed.glob("*.ryde")
        ours = measure(RDEXFER, "open", ryde, "-c", self.world.agent.config, "--out", self.empty("out"))
        script = f"gpg --verify '{ryde.with_suffix('.sig')}' '{ryde}'; gpg -d '{ryde}' | tar x"
        peer = self.stock(script, self.world.keys.agent.path, self.empty("out"))
        self.empty("out")
        yield Result("open", "`gpg --verify`, `gpg -d`, `tar`", ours, peer)

    def _xmllint(self, *wrapper):
        lint = need("xmllint"), "--noout", "--sax", "--schema", ROOT / "schemas/all.xsd", self.week("xml")[0]
        return measure(*wrapper, *lint) if self.with_peers else None

    def cores(self):
        """The ratio is 1 if the machine's two cores are independent, and 2 if they only take turns."""
        if self.with_peers:
            both = self._xmllint("sh", "-c", '"$@" & "$@" && wait $!', "sh")
            yield Result("two of `xmllint` at once", "one", both, self._xmllint())

    def verify(self):
        peer = self._xmllint()
        for model in MODELS:
            yield Result(
                f"verify, {model.upper()}", XMLLINT, measure(RDEXFER, "verify", self.week(model)[0]), peer
            )

    def rst(self):
        peer = self._xmllint()
        for model in MODELS:
            ours = measure(RDEXFER, "verify", "--profile", "icann-rst", self.week(model)[0])
            yield Result(f"verify --profile icann-rst, {model.upper()}", XMLLINT, ours, peer)

    def rebuild(self):
        peer = self._xmllint()
        for model, other in zip(MODELS, reversed(MODELS), strict=True):
            rebuild = RDEXFER, "rebuild", self.week(model)[0], "--out", self.empty("out")
            ours = measure(*rebuild, "--sqlite", self.empty("database") / "registry.sqlite")
            yield Result(f"rebuild --sqlite, {model.upper()}", XMLLINT, ours, peer)
            self.empty("database"), self.empty("out")
            yield Result(f"rebuild --model {other}", XMLLINT, measure(*rebuild, "--model", other), peer)
        self.empty("out")

    def compare(self):
        full, peer = self.week("xml")[0], self._xmllint()
        yield Result(
            "compare, XML with CSV", XMLLINT, measure(RDEXFER, "compare", full, self.week("csv")[0]), peer
        )
        zone = self.empty("out") / "example.zone"
        for option in "--out", "--against":
            yield Result(f"zone {option}", XMLLINT, measure(RDEXFER, "zone", full, option, zone), peer)
        self.empty("out")

    def agent(self):
        """Each deposit from the inbox of a running daemon to its receipt; then the restore."""
        agent, peer = self.world.agent, self._xmllint()
        for model in MODELS:
            for folder in agent.state_dir, self.world.archive, self.world.receipts:
                shutil.rmtree(folder, ignore_errors=True)
            costs, daemon = [], agent.start()
            for xml in self.week(model):
                self._seal(xml, sealed := self.empty("ours"))
                files = sorted(sealed.iterdir())
                receipt = self.world.receipts / files[0].with_suffix(".receipt").name
                costs.append(measure_daemon(daemon, files, self.world.inbox, partial(self._is_done, receipt)))
            agent.stop()
            assert set(agent.states().values()) == {"accepted"}
            name = model.upper()
            yield Result(f"agent, a FULL, {name}", XMLLINT, costs[0], peer)
            for work, cost in ("first", costs[1]), ("sixth", costs[6]):
                yield Result(f"agent, the {work} 1% DIFF, {name}", "its FULL", cost, costs[0])
            restore = RDEXFER, "archive", "restore", "example", "-c", agent.config, "--out", self.empty("out")
            ours = measure(*restore)
            self.empty("out")
            yield Result(f"restore a FULL and six DIFFs, {name}", XMLLINT, ours, peer)

    def _is_done(self, receipt):
        """The daemon retries a failed step for ever, so a failure must end the benchmark."""
        log = self.world.agent.log.read_text()
        assert " failed: " not in log, log
        return receipt.exists()

    def upload(self):
        full, route = self.week("xml")[0], dict(self.world.registry.settings["destinations"]["escrow"])
        with Sshd(self.empty("sshd")) as sshd:
            self.world.use_sshd(sshd)
            ours = measure(sys.executable, "-c", UPLOAD, self.world.registry.config, full)
            assert (sshd.home / "inbox/upload").stat().st_size == full.stat().st_size
            (sshd.home / "inbox/upload").unlink()
            sftp = f"sftp -F none -b - -P {sshd.port} -i {sshd.identity_file}"
            sftp += f" -oUserKnownHostsFile={sshd.known_hosts} {sshd.user}@{sshd.host}"
            peer = self.stock(f"echo 'put -f \"{full}\"' | {sftp}", "", sshd.folder)
        self.empty("sshd")
        self.world.registry.settings["destinations"]["escrow"] = route
        yield Result("upload the XML file on loopback", "OpenSSH `sftp`", ours, peer)

    def help(self):
        for _ in range(10):
            ours, peer = measure(RDEXFER, "--help"), measure(sys.executable, "-c", "pass")
            yield Result("`rdexfer --help`", "`python -c pass`", ours, peer)
