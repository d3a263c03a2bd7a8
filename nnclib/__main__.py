"""``python -m nnclib`` is the ``nnclib`` command."""

from nnclib.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
