"""Builds the Debian package in dist/, or with --lock writes constraints.txt again.

Run it with Debian's own python3, since the package is for the Python that builds it. It uses the
standard library only. docs/package.md describes the result.
"""

import argparse
import gzip
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import Distribution, distributions
from pathlib import Path
from string import Template

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
WORK = ROOT / "build/deb"
CONSTRAINTS = HERE / "constraints.txt"

PYTHON = f"python3.{sys.version_info.minor}"
ENVIRONMENT = Path("usr/lib/rdexfer")
SITE = ENVIRONMENT / "lib" / PYTHON / "site-packages"
PIP_PROGRAM = "/opt/rdexfer/bin/rdexfer"
PROGRAM = "/usr/bin/rdexfer"
LAUNCHER = f"#!/{ENVIRONMENT}/bin/python -P\nfrom rdexfer.cli import main\n\nmain()\n"
LICENCE_FILE = re.compile(r"licen[cs]e|copying|notice", re.IGNORECASE)


def output(*command: str | Path) -> str:
    """Run a command and return what it prints. Stop the build if it fails."""
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"this failed: {' '.join(map(str, command))}")
    return done.stdout.strip()


def pip_install(*arguments: str | Path) -> str:
    """Run `pip install` for this Python. Only wheels are taken, so nothing links to this host's libraries."""
    tools = WORK / PYTHON
    if not (tools / "bin/pip").exists():
        output(sys.executable, "-m", "venv", "--clear", tools)
    options = "--quiet", "--ignore-installed", "--no-compile", "--only-binary=:all:"
    return output(tools / "bin/python", "-I", "-m", "pip", "install", *options, *arguments)


def write(path: Path, text: str, mode: int = 0o644) -> None:
    """Write a file, and make its folder if that is missing."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(mode)


def lock() -> None:
    """Write the newest versions that pyproject.toml allows, for the program and each extra but `dev`."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = ",".join(extra for extra in project["optional-dependencies"] if extra != "dev")
    report = json.loads(pip_install("--dry-run", "--report", "-", f"{ROOT}[{extras}]"))
    versions = {
        re.sub(r"[-_.]+", "-", item["metadata"]["name"]).lower(): item["metadata"]["version"]
        for item in report["install"]
    }
    del versions["rdexfer"]
    lines = [f"{name}=={version}\n" for name, version in sorted(versions.items())]
    write(
        CONSTRAINTS,
        "# The libraries in the Debian package. `make deb-lock` writes this file.\n" + "".join(lines),
    )


def compile_bytecode(folder: Path, site: Path) -> None:
    """Compile the modules in `folder`, under the names that they have once `site` is installed.

    The service's user cannot write bytecode, and dpkg would not remove what root wrote.
    """
    output(sys.executable, "-I", "-m", "compileall", "-q", "-s", site, "-p", f"/{SITE}", folder)


def locked_libraries() -> Path:
    """Return a folder with the locked libraries. It is made again only when the lock changes."""
    folder = WORK / f"libraries-{PYTHON}"
    stamp = WORK / f"libraries-{PYTHON}.txt"
    if not stamp.exists() or stamp.read_text() != CONSTRAINTS.read_text():
        stamp.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        pip_install("--no-deps", "--target", folder, "--requirement", CONSTRAINTS)
        shutil.rmtree(folder / "bin", ignore_errors=True)
        compile_bytecode(folder, folder)
        shutil.copy(CONSTRAINTS, stamp)
    return folder


def add_program(tree: Path) -> None:
    """Add a virtual environment with the program and its libraries, and /usr/bin/rdexfer."""
    site = tree / SITE
    pip_install("--no-deps", "--target", site, ROOT)
    shutil.rmtree(site / "bin")
    for record in site.glob("rdexfer-*.dist-info/direct_url.json"):
        record.unlink()  # it names the folder of the build
    compile_bytecode(site, site)
    shutil.copytree(locked_libraries(), site, dirs_exist_ok=True)

    # The program starts its workers with sys.executable, which must therefore find the libraries.
    write(tree / ENVIRONMENT / "pyvenv.cfg", "home = /usr/bin\ninclude-system-site-packages = false\n")
    python = tree / ENVIRONMENT / "bin/python"
    python.parent.mkdir()
    python.symlink_to(f"/usr/bin/{PYTHON}")
    write(tree / PROGRAM.lstrip("/"), LAUNCHER, 0o755)

    check = [WORK / PYTHON / "bin/python", "-I", "-m", "pip", "--python", python, "check"]
    if subprocess.run(check).returncode:
        sys.exit(f"{CONSTRAINTS} does not fit pyproject.toml; run make deb-lock")


def add_systemd_files(tree: Path) -> None:
    """Add the units, users and folders, and the checksums by which postinst knows unedited copies."""
    checksums = (HERE / "released.sha256").read_text()
    for source in sorted((ROOT / "systemd").iterdir()):
        if source.suffix == ".service":
            target = f"lib/systemd/system/{source.name}"
        else:
            target = f"usr/lib/{source.suffix[1:]}.d/rdexfer.conf"
        write(tree / target, source.read_text().replace(PIP_PROGRAM, PROGRAM))
        checksums += f"{hashlib.sha256(source.read_bytes()).hexdigest()}  {source.name}\n"
    write(tree / "usr/share/rdexfer/unedited.sha256", checksums)


def add_documents(tree: Path) -> None:
    """Add the manual, the monitoring files, the man pages and the shell completion."""
    shared, documents = tree / "usr/share/rdexfer", tree / "usr/share/doc/rdexfer"
    shutil.copytree(ROOT / "docs", documents / "docs")
    for page in ROOT.glob("*.md"):
        shutil.copy(page, documents)
    # Some hosts leave out /usr/share/doc, so it holds only the links that the manual needs.
    for name in "ops", "config", "schemas":
        shutil.copytree(ROOT / name, shared / name)
        (documents / name).symlink_to(f"../../rdexfer/{name}")

    libraries = sorted(distributions(path=[str(locked_libraries())]), key=lambda found: found.name.lower())
    notices = (HERE / "debian/copyright").read_text() + "".join(map(licence_notice, libraries))
    write(documents / "copyright", notices)

    output(tree / ENVIRONMENT / "bin/python", "-I", "-B", HERE / "command_files.py", tree / "usr/share")
    for page in list((tree / "usr/share/man/man1").iterdir()):
        page.with_name(f"{page.name}.gz").write_bytes(gzip.compress(page.read_bytes(), mtime=0))
        page.unlink()


def licence_notice(library: Distribution) -> str:
    """Return a paragraph with the library's name and version, and where its licence files are."""
    files = [
        f"/{SITE}/{file}"
        for file in library.files or ()
        if LICENCE_FILE.search(str(file)) and file.suffix not in (".py", ".pyc", ".json", ".gz")
    ]
    lines = files or ["Its wheel has no licence file; see METADATA in its .dist-info folder."]
    return f"\n{library.name} {library.version}\n" + "".join(f"  {line}\n" for line in lines)


def package_version(tree: Path) -> str:
    """Return the program's version and the time of the last commit, so that apt sees newer builds as such."""
    [program] = distributions(name="rdexfer", path=[str(tree / SITE)])
    if not (ROOT / ".git").exists():
        return program.version
    dated = "--date=format-local:%Y%m%d.%H%M%S", "--format=%cd"
    return f"{program.version}+{output('env', 'TZ=UTC', 'git', '-C', ROOT, 'log', '-1', *dated)}"


def add_control(tree: Path) -> str:
    """Add the control files, and return the package's file name."""
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    checksums = [
        f"{hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()}  {path.relative_to(tree)}\n"
        for path in files
    ]
    write(tree / "DEBIAN/md5sums", "".join(checksums))
    fields = {
        "version": os.environ.get("DEB_VERSION") or package_version(tree),
        "maintainer": os.environ.get("DEB_MAINTAINER") or "Local build <root@localhost>",
        "architecture": output("dpkg", "--print-architecture"),
        "size": sum(path.stat().st_size for path in files) // 1024,
        "python": PYTHON,
        "libc": os.confstr("CS_GNU_LIBC_VERSION").split()[-1],
    }
    write(tree / "DEBIAN/control", Template((HERE / "debian/control").read_text()).substitute(fields))
    for script in "postinst", "prerm", "postrm":
        write(tree / "DEBIAN" / script, (HERE / "debian" / script).read_text(), 0o755)
    return f"rdexfer_{fields['version']}_{fields['architecture']}.deb"


def build(compression: str) -> Path:
    """Build the package, in place of any earlier one in dist/, and return its path."""
    tree = WORK / "tree"
    shutil.rmtree(tree, ignore_errors=True)
    add_program(tree)
    add_systemd_files(tree)
    add_documents(tree)
    package = ROOT / "dist" / add_control(tree)
    output("chmod", "-R", "u+w,go-w,a+rX,a-s", tree)  # copies have the modes of the clone
    package.parent.mkdir(exist_ok=True)
    for earlier in package.parent.glob("rdexfer_*.deb"):
        earlier.unlink()
    output("dpkg-deb", "--root-owner-group", f"-Z{compression}", "--build", tree, package)
    return package


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lock", action="store_true", help="write constraints.txt, and build nothing")
    parser.add_argument("--compression", choices=["xz", "zstd", "gzip", "none"], default="zstd")
    arguments = parser.parse_args()
    if Path(sys.executable).resolve() != Path("/usr/bin", PYTHON) or not shutil.which("dpkg-deb"):
        sys.exit("run this on Debian, with /usr/bin/python3 and the package python3-venv")
    if arguments.lock:
        lock()
    else:
        print(build(arguments.compression).relative_to(ROOT))


if __name__ == "__main__":
    main()
