"""The parts of a Kriging model, one kind in each module. `models/gp/parts.py` has their base."""

import importlib
import pkgutil

# Importing a module registers its parts with the search, so a new one needs no entry anywhere.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
