"""Every finding code. docs/findings.md and docs/delivery-findings.md give causes and remedies."""

import importlib
import pkgutil

from rdexfer.deposit.findings import Code


def all_codes() -> dict[str, Code]:
    modules = (importlib.import_module(f"{__name__}.{info.name}") for info in pkgutil.iter_modules(__path__))
    return {code.name: code for module in modules for code in vars(module).values() if isinstance(code, Code)}
