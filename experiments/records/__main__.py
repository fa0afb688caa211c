"""Run `main` of every module here, or of those that are named on the command line."""

import importlib
import pkgutil
import sys

from experiments import records

JOBS = [module.name for module in pkgutil.iter_modules(records.__path__) if module.name[0] != "_"]

if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        if name not in JOBS:
            sys.exit(f"{name!r} is none of {', '.join(JOBS)}")
        try:
            importlib.import_module(f"experiments.records.{name}").main()
        except FileNotFoundError as error:
            print(f"\nSkipped {name}: {error}")
